import type { DataSource, QueryRunner } from 'typeorm'
import type { DeclaredView } from '../declare/declared-view'
import type { Class } from '../declare/options'
import { messageOf } from '../errors/error'
import { incrementalStorage } from '../incremental/sync/storage'
import type { Guard } from '../migrate/guard'
import type { Rehearsal } from '../migrate/rehearsal'
import { warn } from '../postgres/session/log'
import { cancelSessions, closeSessions, type Monitor } from '../postgres/session/monitor'
import { BackgroundRefresher } from '../refresh/background'
import type { Refreshers } from '../refresh/refresher'
import type { RefreshResult } from '../refresh/results'
import { SharedRuns } from '../refresh/shared-runs'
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
  readonly sharedRuns = new SharedRuns()
  /** Present while the schedule is started. */
  private schedule?: { readonly monitor: Monitor; readonly stopping: AbortController }
  /** Resolves once the refreshes that `stop` cancelled have ended. */
  private stopped: Promise<unknown> = Promise.resolve()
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

  /** Asks for the views whose `refreshOn` names one of these. */
  requestFollowers(done: readonly RefreshResult[]): void {
    for (const follower of this.followersOf(done)) this.background.request(follower)
  }

  start(jobs: number): void {
    if (this.schedule || this.rehearsal) return
    this.schedule = { monitor: { activities: new Set(), cancelled: false }, stopping: new AbortController() }
    void this.runSchedule(jobs, this.schedule.monitor, this.schedule.stopping.signal).catch(this.logFault)
  }

  async stop(): Promise<void> {
    const { schedule } = this
    this.schedule = undefined
    schedule?.stopping.abort()
    if (schedule)
      this.stopped = Promise.all([this.stopped, cancelSessions(this.dataSource, schedule.monitor)])
    await this.stopped
  }

  /** Runs TypeORM's `destroy()` once nothing of this package needs its connections. */
  close(destroy: () => Promise<void>): Promise<void> {
    if (this.declared.length === 0 && !this.schedule) return destroy()
    const stopping = this.stop()
    return this.background.closeWith(async () => {
      await stopping
      await closeSessions(this.monitor)
      // A start() that came meanwhile must not outlive the data source.
      await this.stop()
        .then(destroy)
        .finally(() => (this.monitor.closed = false))
    })
  }

  private readonly logFault = (error: unknown): void => warn(this.dataSource, `maxLag: ${messageOf(error)}`)

  private async runSchedule(jobs: number, monitor: Monitor, stopped: AbortSignal): Promise<void> {
    const { Schedule } = await import('../refresh/schedule/schedule')
    await new Schedule({
      scope: { ...this.scope(), monitor },
      refreshers: await this.refreshers(),
      jobs,
      // A listener that takes long must not keep a job from the next view.
      listeners: this.listeners.observer((tell) => void tell().catch(this.logFault)),
      isReady: () =>
        this.dataSource.isInitialized && !this.startup && !this.isMigrating && this.hasMetadata(),
      refreshed: (done) => this.requestFollowers(done),
    }).run(stopped)
  }

  /** TypeORM calls a data source initialized before it has built the metadata of its entities. */
  private hasMetadata(): boolean {
    const { entityMetadatas, options } = this.dataSource
    return entityMetadatas.length > 0 || Object.keys(options.entities ?? []).length === 0
  }

  /** The views whose `refreshOn` names one of these, unless they were refreshed after it. */
  private followersOf(done: readonly RefreshResult[]): Class[] {
    const order = done.map(({ view }) => view)
    return this.declared.flatMap(({ target, refreshOn }) =>
      refreshOn.some((source) => order.indexOf(source as Class) > order.indexOf(target)) ? [target] : [],
    )
  }

  private async refreshInBackground(views: readonly Class[]): Promise<Class[]> {
    if (this.rehearsal) return []
    const { refreshAutomatically } = await import('../refresh/automatic')
    const listeners = this.listeners.observer((tell) => this.background.awaitListeners(tell()))
    const context = { scope: this.scope(), refreshers: await this.refreshers(), listeners }
    const { done } = await refreshAutomatically({ ...context, option: 'refreshOn' }, views)
    return this.followersOf(done)
  }
}

const all = new WeakMap<DataSource, DataSourceViews>()

export function viewsOf(dataSource: DataSource): DataSourceViews {
  if (!all.has(dataSource)) all.set(dataSource, new DataSourceViews(dataSource))
  return all.get(dataSource)!
}
