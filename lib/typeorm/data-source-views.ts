import type { DataSource, QueryRunner } from 'typeorm'
import type { DeclaredView } from '../declare/declared-view'
import type { Class } from '../declare/options'
import { incrementalStorage } from '../incremental/sync/storage'
import type { Guard } from '../migrate/guard'
import type { Rehearsal } from '../migrate/rehearsal'
import type { Monitor } from '../postgres/session/session'
import { BackgroundRefresher } from '../refresh/background'
import type { Refreshers } from '../refresh/refresher'
import type { RefreshResult } from '../refresh/results'
import type { Scope } from '../sync/operation/scope'
import type { SharedState } from '../sync/operation/view-session'
import type { KnownViews } from '../sync/plan/request'
import type { PgViews } from './api'
import { Listeners } from './events'

/** A query runner whose SQL goes, or went, through a guard. */
export interface GuardedRunner {
  readonly guard: Guard
  /** Whether the runner's SQL still goes through the guard. A transaction of the caller's outlasts the run. */
  isActive(): boolean
}

/** All that this package keeps for one data source. */
export class DataSourceViews implements SharedState {
  declared: readonly DeclaredView[] = []
  readonly monitor: Monitor = { activities: new Set(), cancelled: false }
  isMigrating = false
  lastSeen?: KnownViews
  readonly checkedOwners = new Set<string>()
  readonly listeners = new Listeners()
  readonly background = new BackgroundRefresher((views) => this.refreshInBackground(views))
  /** What `pgViews(dataSource)` gives. */
  handle?: PgViews
  /** The runners that are inside a run of migrations, and the last guard of each. */
  readonly running = new WeakSet<QueryRunner>()
  readonly guarded = new WeakMap<QueryRunner, GuardedRunner>()
  /** What `createQueryRunner()` is to give next, since TypeORM's schema builder asks for a runner of its own. */
  nextRunner?: QueryRunner
  /** Present inside `initialize()`, with the sync that is due when that ends. */
  startup?: { sync?: () => Promise<void> }
  /** Present once the command `rehearse` has taken the data source. */
  rehearsal?: Rehearsal

  constructor(readonly dataSource: DataSource) {}

  /** For an operation on the caller's runner, or without one, on connections of its own. */
  scope(runner?: QueryRunner, origin?: Scope['origin']): Scope {
    const migration = (): Guard | undefined => {
      const guarded = runner && this.guarded.get(runner)
      return guarded?.isActive() ? guarded.guard : undefined
    }
    const [{ dataSource }, nested] = [this, runner?.isTransactionActive]
    return { dataSource, shared: this, storage: incrementalStorage, runner, nested, origin, migration }
  }

  async refreshers(): Promise<Refreshers> {
    return (await import('../incremental/refresh/refreshers')).refreshers
  }

  /** Asks for the views whose `refreshOn` names one of these, unless they were refreshed after it. */
  requestFollowers(done: readonly RefreshResult[]): void {
    const order = done.map(({ view }) => view)
    for (const { target, refreshOn } of this.declared) {
      if (refreshOn.some((source) => order.indexOf(source as Class) > order.indexOf(target)))
        this.background.request(target)
    }
  }

  private async refreshInBackground(views: readonly Class[]): Promise<void> {
    if (this.rehearsal) return
    const { refreshAfterWrites } = await import('../refresh/refresh-on')
    const done = await refreshAfterWrites(this.scope(), await this.refreshers(), views, {
      refreshed: (result) => this.listeners.emit('viewRefreshed', result),
      failed: (failure) => this.listeners.emit('refreshFailed', failure),
    })
    this.requestFollowers(done)
  }
}

const all = new WeakMap<DataSource, DataSourceViews>()

export function viewsOf(dataSource: DataSource): DataSourceViews {
  if (!all.has(dataSource)) all.set(dataSource, new DataSourceViews(dataSource))
  return all.get(dataSource)!
}
