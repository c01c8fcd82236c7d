import { optionsAmong } from '../errors/option-rules'
import { inform, warn } from '../postgres/session/log'
import { display } from '../postgres/sql/name'
import { readHistory } from '../sync/history'
import { type Scope, withViewSession } from '../sync/operation/scope'
import { SYNC_RULES, type SyncOptions } from '../sync/options'
import type { ViewResult } from '../sync/results'
import type { MigrationOptions } from './options'

export function closingOptions(options: MigrationOptions): SyncOptions {
  return { ...optionsAmong(options, SYNC_RULES), force: options.force ?? true }
}

/** The sync that follows migrations, with its results. Nothing if this instance is older than the database. */
export async function closingSync(
  scope: Scope,
  options: MigrationOptions,
  sync: (options: SyncOptions) => Promise<ViewResult[]>,
): Promise<ViewResult[] | undefined> {
  const { dataSource } = scope
  const { newer } = await withViewSession(scope, options, readHistory)
  if (newer) {
    const why = `the database has run ${newer} after all the migrations of this data source`
    warn(dataSource, `The views were not synced: ${why}.`)
    return undefined
  }
  const results = await sync(closingOptions(options))
  for (const result of results) {
    if (result.status !== 'EXISTS')
      inform(dataSource, `${result.status} ${display(result)}: ${result.reason}`)
  }
  return results
}
