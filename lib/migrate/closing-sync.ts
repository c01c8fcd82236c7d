import type { DataSource } from 'typeorm'
import { inform, warn } from '../apply/log'
import { withSession } from '../apply/session'
import { pgViews } from '../pg-views'
import { display } from '../sql/name'
import type { MigrationOptions } from '../sync-options'
import { readHistory } from './history'

/** The sync that follows migrations, unless this instance is older than the database. */
export async function closingSync(dataSource: DataSource, options: MigrationOptions): Promise<void> {
  const { newer } = await withSession({ dataSource }, options, ({ readPlain }) =>
    readHistory(readPlain, dataSource),
  )
  if (newer) {
    const why = `the database has run ${newer}, which is newer than any migration of this data source`
    return warn(dataSource, `The views were not synced: ${why}.`)
  }
  const { force = true, update, rebuild, prune, lockTimeout } = options
  for (const result of await pgViews(dataSource).sync({ force, update, rebuild, prune, lockTimeout })) {
    if (result.status !== 'EXISTS')
      inform(dataSource, `${result.status} ${display(result)}: ${result.reason}`)
  }
}
