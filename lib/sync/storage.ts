// A materialized view keeps its rows in one of two ways: as PostgreSQL's own materialized view (ordinary), or in a
// table that triggers keep track of (incremental). This is all that a sync asks about that. `incremental/` answers it.
import type { PgViewsError } from '../errors/error'
import type { LiveView } from '../postgres/catalog/views'
import type { Name } from '../postgres/sql/name'
import type { Sweep } from './operation/attempts'
import type { ViewSession } from './operation/view-session'
import type { ViewChange } from './plan/change'
import type { ActionWithReason } from './plan/decision'
import type { CurrentState, PlanRequest } from './plan/request'
import type { Step } from './plan/step'
import type { ViewNode } from './plan/view-node'
import type { ViewStatus } from './results'

export type StorageStatus = Pick<ViewStatus, 'incremental' | 'advice'>

export interface Storage {
  /** Whether all parts, triggers and recipes are in order, which no fingerprint covers. It only reads. */
  isSettled(session: ViewSession, recorded: Iterable<Name>): Promise<boolean>
  /** Loads the code for a plan, for a caller that will make one while others wait. */
  load(): Promise<unknown>
  /** Begins a plan. It only reads. */
  planner(session: ViewSession, current: CurrentState, request: PlanRequest): Promise<StoragePlanner>
  statusOf(session: ViewSession, view: LiveView): Promise<StorageStatus | undefined>
}

/** The storage's share in one plan. Its methods are called in this order, with views that come sources first. */
export interface StoragePlanner {
  /** Steps that drop the parts of dropped views, since those hold the names of indexes and depend on other views. */
  readonly sweepFirst: readonly Step[]
  /** Gives what is wrong with the views. It runs while their trial views exist, whose names `trials` has by key. */
  examine(nodes: readonly ViewNode[], trials: ReadonlyMap<string, Name>): Promise<PgViewsError[]>
  /** The views that have to be made anew to keep their rows as they are declared to, by key. */
  conversions(nodes: readonly ViewNode[]): ReadonlyMap<string, ActionWithReason>
  /** Gives other `StorageSteps` to the changes that cannot do with the ordinary ones. */
  complete(changes: readonly ViewChange[]): Promise<StoragePlan>
}

export interface StoragePlan {
  readonly changes: readonly ViewChange[]
  readonly faults: readonly PgViewsError[]
  /** For a sync or a plan to log. */
  readonly warnings: readonly string[]
  /** Steps that create triggers. Those block writers until the commit, so they are committed first where possible. */
  readonly ahead: readonly Step[]
  /** Runs `steps`, which include those of `ahead`, under the locks that these need. */
  runAhead(steps: readonly Step[]): Promise<void>
  /** Removes what no view needs, after the operation. Absent where there can be nothing. */
  readonly sweep?: Sweep
  /** What `sweep` is expected to run, for the results. */
  readonly swept: readonly Step[]
}
