import type { PlacedView } from '../../declare/declared-view'
import type { ViewRecord } from '../../postgres/catalog/records'
import type { Snapshot } from '../../postgres/catalog/snapshots'
import type { LiveView } from '../../postgres/catalog/views'
import type { Query } from '../../postgres/sql/query'

/** The views before an operation: as declared, as they are in the database, and as `pgviews_metadata` has them. */
export interface CurrentState {
  readonly declared: ReadonlyMap<string, PlacedView>
  /** The declared and recorded views that exist, and all views above them. */
  readonly live: ReadonlyMap<string, LiveView>
  readonly records: ReadonlyMap<string, ViewRecord>
}

export type KnownViews = Omit<CurrentState, 'records'>

/** What an operation asks for, by key. Sync, swap, clear and stepping aside differ only in this. */
export interface PlanRequest {
  /** Declared views to bring to their declaration. Any other view keeps its definition. */
  readonly queries?: ReadonlyMap<string, Query>
  /** Views that were taken down and are to come back. */
  readonly down?: readonly Snapshot[]
  /** Materialized views to build anew, changed or not. */
  readonly rebuild?: ReadonlySet<string>
  readonly drop?: ReadonlySet<string>
  readonly force?: boolean
  /** Also gives the views in `queries` their declared grants and comments. A migration leaves that to its closing sync. */
  readonly withFinish?: boolean
  /** Leaves the filling to the caller, and so builds nothing aside. Plain views then keep their OIDs. */
  readonly unfilled?: boolean
  /** Views whose classes need not match their queries. */
  readonly unmapped?: ReadonlySet<string>
  /** No other sync can run now, so an absent view is tried under its real name and nothing need point at a trial. */
  readonly hasSyncLock?: boolean
  /** It is a refresh by a swap. A view that reads a rebuilt one only through a function is not rebuilt for that. */
  readonly refresh?: { readonly countsOnRecord: boolean }
}

export function isOrphan({ records, declared }: CurrentState, key: string): boolean {
  return records.get(key)?.managed === true && !declared.has(key)
}

/** For the stand-ins among these views, the views that are to be built in their place. */
export function standInsAmong(keys: Iterable<string>, { records, live }: CurrentState): Snapshot[] {
  return [...keys].flatMap((key) => {
    const down = records.get(key)?.down
    return down?.standIn && live.has(key) ? down : []
  })
}

/** Leads from the key of a view to those of the relations that it reads, in its SQL or by its `dependencies`. */
export function sourceEdges({ declared, live }: KnownViews): (key: string) => string[] {
  return (key) => [...(live.get(key)?.reads ?? []), ...(declared.get(key)?.dependencyKeys ?? [])]
}
