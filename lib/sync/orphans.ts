import type { ViewRecord } from '../postgres/catalog/records'
import { mappedRelations, type ViewSession } from './operation/view-session'
import type { CurrentState } from './plan/request'

/** Sorts the managed views that have lost their `sql`: `orphans` still exist, and `released` are to be forgotten. */
export function unclaimedRecords(
  session: ViewSession,
  { records, declared, live }: Omit<CurrentState, 'live'> & { readonly live: ReadonlyMap<string, unknown> },
): { orphans: ViewRecord[]; released: ViewRecord[] } {
  const mapped = mappedRelations(session)
  const unclaimed = [...records.values()].filter(
    ({ key, managed }) => managed && declared.get(key)?.source === undefined,
  )
  const isOrphan = ({ key, down }: ViewRecord): boolean =>
    !mapped.has(key) && (live.has(key) || down !== null)
  return { orphans: unclaimed.filter(isOrphan), released: unclaimed.filter((record) => !isOrphan(record)) }
}
