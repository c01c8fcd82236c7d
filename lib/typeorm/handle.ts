import { performance } from 'node:perf_hooks'
import type { QueryRunner } from 'typeorm'
import type { ViewSelection } from '../declare/declared-view'
import { PgViewsError } from '../errors/error'
import { checkOptions, MILLISECONDS } from '../errors/option-rules'
import { afterCommit } from '../postgres/session/after-commit'
import type { RefreshCall } from '../refresh/call'
import {
  checkedRefreshOptions,
  REFRESH_RULES,
  type RefreshOptions,
  type StartOptions,
} from '../refresh/options'
import type { RefreshResult, ViewHealth } from '../refresh/results'
import { requestKey, type Turn } from '../refresh/shared-runs'
import { needsForce, requireForce } from '../sync/force-required'
import type { Scope } from '../sync/operation/scope'
import { type LockOptions, SYNC_RULES, type SyncOptions } from '../sync/options'
import type { ViewResult, ViewStatus } from '../sync/results'
import type { PgViews } from './api'
import type { DataSourceViews } from './data-source-views'
import type { PgViewsEvents, PgViewsListener } from './events'

const DEFAULT_JOBS = 2

/** @internal Each operation imports its code when it is first called, so that an application that only queries loads none. */
export class Handle implements PgViews {
  constructor(
    private readonly views: DataSourceViews,
    private readonly runner?: QueryRunner,
    private readonly origin?: Scope['origin'],
  ) {}

  async sync(options: SyncOptions = {}): Promise<ViewResult[]> {
    const results = await this.syncOrPlan(options, 'apply')
    const { update = true, force = false } = options
    const tell = async (told: readonly ViewResult[]): Promise<void> => {
      for (const result of told) await this.views.listeners.emit('viewSynced', { update, force, ...result })
    }
    await tell(results.filter(needsForce))
    requireForce(results)
    await this.afterCommit(() =>
      tell(results).then(() => this.views.listeners.emit('allViewsSynced', results)),
    )
    return results
  }

  plan(options: SyncOptions = {}): Promise<ViewResult[]> {
    return this.syncOrPlan(options, 'plan')
  }

  async clear(views?: ViewSelection, options: LockOptions = {}): Promise<ViewResult[]> {
    checkOptions(options, { lockTimeout: MILLISECONDS })
    const { clearViews } = await import('../sync/clear')
    return clearViews(this.scope(), views, options)
  }

  async status(options: LockOptions = {}): Promise<ViewStatus[]> {
    checkOptions(options, { lockTimeout: MILLISECONDS })
    const { viewStatuses } = await import('../sync/status')
    return viewStatuses(this.scope(), options)
  }

  async refresh(references?: ViewSelection, options: RefreshOptions = {}): Promise<RefreshResult[]> {
    const { views, runner } = this
    const request = { scope: this.scope(), references, options: checkedRefreshOptions(options) }
    // A run that waits for this data source's migration must not be joined by a call which that migration awaits.
    const key = runner || views.isMigrating ? undefined : requestKey(views.declared, references, options)
    if (key === undefined) return this.runRefresh({ ...request, calledAt: performance.now() })
    return views.sharedRuns.join(key, options, (turn, calledAt) =>
      this.runRefresh({ ...request, calledAt }, turn),
    )
  }

  async health(): Promise<ViewHealth[]> {
    const { viewHealth } = await import('../refresh/health')
    return viewHealth(this.scope())
  }

  start(options: StartOptions = {}): Promise<void> {
    checkOptions(options, { jobs: REFRESH_RULES.jobs })
    return this.views.schedule.start(options.jobs ?? DEFAULT_JOBS)
  }

  stop(): Promise<void> {
    return this.views.schedule.stop()
  }

  idle(): Promise<void> {
    return this.views.background.idle()
  }

  on<Event extends keyof PgViewsEvents>(event: Event, listener: PgViewsListener<Event>): this {
    this.views.listeners.of(event).add(listener)
    return this
  }

  off<Event extends keyof PgViewsEvents>(event: Event, listener: PgViewsListener<Event>): this {
    this.views.listeners.of(event).delete(listener)
    return this
  }

  private async syncOrPlan(options: SyncOptions, mode: 'plan' | 'apply'): Promise<ViewResult[]> {
    checkOptions(options, SYNC_RULES)
    const { syncViews } = await import('../sync/sync')
    const results = await syncViews(this.scope(), options, mode)
    if (this.views.declared.some(({ maxLag }) => maxLag)) {
      const { reviewSchedule } = await import('../refresh/schedule/review')
      await reviewSchedule(this.scope(), await this.views.refreshers(), { mayAlter: mode === 'apply' })
    }
    return results
  }

  private async runRefresh(request: Omit<RefreshCall, 'refreshers'>, turn?: Turn): Promise<RefreshResult[]> {
    const [{ refreshViews }, refreshers] = [await import('../refresh/refresh'), await this.views.refreshers()]
    const { refreshed, failed } = this.views.listeners.observer((tell) => {
      turn?.pass()
      return tell()
    })
    const { results, done, errors } = await refreshViews(
      { ...request, refreshers, turn: turn?.take },
      { refreshed: async (result) => this.afterCommit(() => refreshed(result)), failed },
    )
    await this.afterCommit(() => this.views.requestFollowers(done))
    if (errors.length > 0) throw errors[0]
    return results
  }

  private afterCommit(task: () => void | Promise<void>): void | Promise<void> {
    return afterCommit(this.views.dataSource, this.runner, task)
  }

  private scope(): Scope {
    if (this.views.dataSource.isInitialized) return this.views.scope(this.runner, this.origin)
    throw new PgViewsError('INVALID_DATA_SOURCE', {
      problem: 'The data source is not initialized.',
      nextStep: 'Await dataSource.initialize() first.',
    })
  }
}
