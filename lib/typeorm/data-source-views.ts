import type { DataSource, QueryRunner, ReplicationMode } from 'typeorm'
import type { DeclaredView } from '../declare/declared-view'
import type { Class } from '../declare/options'
import { messageOf } from '../errors/error'
import { incrementalStorage } from '../incremental/sync/storage'
import type { Guard } from '../migrate/guard'
import type { Rehearsal } from '../migrate/rehearsal'
import { closeSessions } from '../postgres/session/closing'
import { currentLoan } from '../postgres/session/loans'
import { warnInBackground } from '../postgres/session/log'
import { LostSessions } from '../postgres/session/lost-sessions'
import type { Monitor } from '../postgres/session/monitor'
import { BackgroundRefresher } from '../refresh/background'
import type { Refreshers } from '../refresh/refresher'
import type { RefreshResult } from '../refresh/results'
import { ScheduleSwitch } from '../refresh/schedule/switch'
import { SharedRuns } from '../refresh/shared-runs'
import type { Scope } from '../sync/operation/scope'
import type { SharedState } from '../sync/operation/view-session'
import type { KnownViews } from '../sync/plan/request'
import type { PgViews } from './api'
import { Listeners } from './listeners'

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
  private loadedRefreshers?: Refreshers
  private readonly lost = new LostSessions(this.monitor)
  readonly sharedRuns = new SharedRuns((passed) => this.lost.checkDuring(this.dataSource, passed))
  readonly schedule: ScheduleSwitch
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

  constructor(readonly dataSource: DataSource) {
    this.schedule = new ScheduleSwitch(dataSource, (...args) =>
      this.runSchedule(...args).catch(this.logFault),
    )
  }

  /** For an operation on the caller's runner, or without one, on connections of its own. */
  scope(runner?: QueryRunner, origin?: Scope['origin']): Scope {
    const migration = (): Guard | undefined => {
      const guarded = runner && this.guarded.get(runner)
      return guarded?.isActive() ? guarded.guard : undefined
    }
    const [{ dataSource }, nested] = [this, runner?.isTransactionActive]
    return { dataSource, shared: this, storage: incrementalStorage, runner, nested, origin, migration }
  }

  /** What `createQueryRunner()` gives, where `create` is TypeORM's own. */
  createRunner(create: (mode?: ReplicationMode) => QueryRunner, mode?: ReplicationMode): QueryRunner {
    const loan = currentLoan(this.dataSource)
    const runner = this.nextRunner ?? (loan ? loan.lendTo(create('master')) : create(mode))
    this.nextRunner = undefined
    return runner
  }

  async refreshers(): Promise<Refreshers> {
    const { createRefreshers } = await import('../incremental/refresh/refreshers')
    return (this.loadedRefreshers ??= createRefreshers())
  }

  /** Asks for the views whose `refreshOn` names one of these. */
  requestFollowers(done: readonly RefreshResult[]): void {
    for (const follower of this.followersOf(done)) this.background.request(follower)
  }

  /** Runs TypeORM's `destroy()` once nothing of this package needs its connections. */
  close(destroy: () => Promise<void>): Promise<void> {
    const { dataSource, schedule, background, monitor, lost } = this
    if (this.declared.length === 0 && !schedule.isStarted) return destroy()
    const stopping = schedule.stop()
    return background.closeWith(async (owed) => {
      await stopping
      await closeSessions(dataSource, monitor, lost, owed)
      // A start() that came meanwhile must not outlive the data source.
      await schedule
        .stop()
        .then(destroy)
        .finally(() => (monitor.closed = false))
    })
  }

  private readonly logFault = (error: unknown): void =>
    warnInBackground(this.dataSource, `maxLag: ${messageOf(error)}`)

  private async runSchedule(jobs: number, monitor: Monitor, stopped: AbortSignal): Promise<void> {
    const { Schedule } = await import('../refresh/schedule/schedule')
    await new Schedule({
      scope: { ...this.scope(), monitor },
      refreshers: await this.refreshers(),
      jobs,
      // A listener that takes long must not keep a job from the next view.
      listeners: this.listeners.observer((tell) => void tell().catch(this.logFault)),
      isReady: () =>
        this.dataSource.isInitialized &&
        !this.startup &&
        !this.rehearsal &&
        !this.isMigrating &&
        this.hasMetadata(),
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
    const refreshing = refreshAutomatically({ ...context, option: 'refreshOn' }, views)
    await this.lost.checkDuring(this.dataSource, refreshing)
    return this.followersOf((await refreshing).done)
  }
}
