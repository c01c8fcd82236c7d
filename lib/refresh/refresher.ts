// All that a refresh asks about how a materialized view keeps its rows. `ordinary.ts` and `incremental/` answer it.
import { performance } from 'node:perf_hooks'
import type { DeclaredView, PlacedView } from '../declare/declared-view'
import type { LiveView } from '../postgres/catalog/views'
import type { Name } from '../postgres/sql/name'
import type { AdvisoryLock } from '../sync/operation/advisory-locks'
import type { Attempt, StartOver } from '../sync/operation/attempts'
import type { Storage } from '../sync/storage'
import type { RefreshOptions } from './options'
import type { RefreshResult } from './results'

/** What one transaction of a refresh works with. */
export interface RefreshTask {
  readonly attempt: Attempt
  readonly storage: Storage
  readonly options: RefreshOptions
  /** When the refresh was asked for, by `performance.now()`. */
  readonly calledAt: number
}

/** The age below which a view is skipped now. `maxAge` counts from the call, however long that has waited since. */
export function skippedBelow({ options: { maxAge }, calledAt }: Omit<RefreshTask, 'storage'>): number {
  return maxAge ? maxAge + performance.now() - calledAt : 0
}

/** What was done to each view. */
export type Refreshed = Map<PlacedView, Pick<RefreshResult, 'mode' | 'changedKeys'>>

export interface Refresher {
  /** Whatever mode is asked for, it blocks no reader, needs no unique index, and touches no other view. */
  readonly ignoresMode: boolean
  /** The advisory locks that it needs for this view, even while a migration keeps all other operations out. */
  locks(view: Name): AdvisoryLock[]
  /** Refreshes under the advisory locks. It gives nothing, and changes nothing, if a view is no longer of its kind. */
  refresh(views: readonly PlacedView[], task: RefreshTask): Promise<Refreshed | StartOver | undefined>
}

export interface Refreshers {
  /** The refresher for a view as it is in the database. */
  of(view: LiveView): Refresher
  /** The refresher that a view has once it is as its class says. */
  declaredBy(view: DeclaredView): Refresher
}
