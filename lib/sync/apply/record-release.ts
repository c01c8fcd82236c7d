import type { ViewRecord } from '../../postgres/catalog/records'
import type { Name } from '../../postgres/sql/name'
import { listedMigrations, tryHistory } from '../history'
import type { ViewSession } from '../operation/view-session'
import { writeOptionalColumn } from './optional-columns'

/** Notes the data source's last migration with views that it has made or changed, so that an older release can tell. */
export async function recordRelease(
  session: ViewSession,
  views: readonly Name[],
  records: ReadonlyMap<string, ViewRecord>,
): Promise<void> {
  const listed = listedMigrations(session.dataSource)
  const history = listed.length > 0 && views.length > 0 ? await tryHistory(session) : undefined
  const migration = history?.last ?? listed.at(-1)
  const details = views.flatMap((view) => {
    const before = records.get(view.key)?.details
    return before?.migration === migration ? [] : [[view, { ...before, migration }] as const]
  })
  await writeOptionalColumn(session, 'details', new Map(details), records)
}
