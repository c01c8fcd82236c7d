import type { ViewRecord } from '../postgres/catalog/records'
import type { Session } from '../postgres/session/session'
import { named } from '../postgres/sql/name'
import type { CurrentState } from './plan/request'

/** Sorts the records of views that this data source does not manage, or not any more. */
export function unclaimedRecords(
  session: Session,
  { records, declared, live }: Omit<CurrentState, 'live'> & { readonly live: ReadonlyMap<string, unknown> },
): { orphans: ViewRecord[]; released: ViewRecord[] } {
  const mapped = new Set(
    session.dataSource.entityMetadatas.map(
      ({ schema, tableName }) => named(schema ?? session.defaultSchema, tableName).key,
    ),
  )
  const unclaimed = [...records.values()].filter(
    ({ key, managed }) => managed && declared.get(key)?.source === undefined,
  )
  const isOrphan = ({ key, down }: ViewRecord): boolean =>
    !mapped.has(key) && (live.has(key) || down !== null)
  return { orphans: unclaimed.filter(isOrphan), released: unclaimed.filter((record) => !isOrphan(record)) }
}
