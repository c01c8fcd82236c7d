import type { DataSource, EntityManager, QueryRunner } from 'typeorm'
import type { ViewReference } from '../declare/declared-view'
import type { Class } from '../declare/options'
import { declaredViews, requirePostgres } from '../declare/registry'
import { PgViewsError, throwTogether } from '../errors/error'
import { checkOptions, MILLISECONDS } from '../errors/option-rules'
import { afterCommit } from '../postgres/session/after-commit'
import { BackgroundRefresher } from '../refresh/background'
import type { RefreshOptions } from '../refresh/options'
import type { Observer } from '../refresh/refresh'
import type { RefreshResult } from '../refresh/results'
import type { Scope } from '../sync/operation/scope'
import { type LockOptions, SYNC_RULES, type SyncOptions } from '../sync/options'
import type { ViewResult } from '../sync/view-result'
import type { ViewStatus } from '../sync/view-status'
import { Listeners, type PgViewsEvents, type PgViewsListener } from './events'

type Views = ViewReference | readonly ViewReference[]

/** The views of one data source. */
export interface PgViews {
  /** Brings the database to the declarations, all or nothing. */
  sync(options?: SyncOptions): Promise<ViewResult[]>
  /** What `sync` would do. It changes nothing and runs no view's query. */
  plan(options?: SyncOptions): Promise<ViewResult[]>
  /** Drops all declared views, or just these, which may be orphans. */
  clear(views?: Views, options?: LockOptions): Promise<ViewResult[]>
  /** The state of each declared view and each orphan. */
  status(options?: LockOptions): Promise<ViewStatus[]>
  /** Refreshes these materialized views, or all, sources first. */
  refresh(views?: Views, options?: RefreshOptions): Promise<RefreshResult[]>
  /** Resolves once no refresh that `refreshOn` caused is pending or running. */
  idle(): Promise<void>
  /** Listeners run after the commit, in order, and are awaited. */
  on<Event extends keyof PgViewsEvents>(event: Event, listener: PgViewsListener<Event>): this
  /** Removes a listener. */
  off<Event extends keyof PgViewsEvents>(event: Event, listener: PgViewsListener<Event>): this
}

function forceRequired({ view, name, reason }: ViewResult): PgViewsError {
  return new PgViewsError('FORCE_REQUIRED', {
    view: view!.name,
    problem: `${view!.name} (${name}) has to be dropped and recreated: ${reason}.`,
    nextStep: 'Nothing was changed. Sync with force (--force) once its readers are ready for that.',
  })
}

// Each operation imports its code when it is first called, so that an application that only queries loads none.
class Handle implements PgViews {
  readonly background: BackgroundRefresher
  private readonly listeners: Listeners

  constructor(
    private readonly dataSource: DataSource,
    private readonly runner?: QueryRunner,
    parent?: Handle,
    private readonly origin?: Scope['origin'],
  ) {
    this.listeners = parent?.listeners ?? new Listeners()
    this.background =
      parent?.background ?? new BackgroundRefresher((views) => this.refreshInBackground(views))
  }

  async sync(options: SyncOptions = {}): Promise<ViewResult[]> {
    const results = await this.syncOrPlan(options, 'apply')
    const { update = true, force = false } = options
    const tell = async (told: readonly ViewResult[]): Promise<void> => {
      for (const result of told) await this.listeners.emit('viewSynced', { update, force, ...result })
    }
    const blocked = results.filter(({ status }) => status === 'FORCE_REQUIRED')
    await tell(blocked)
    throwTogether(blocked.map(forceRequired))
    await afterCommit(this.dataSource, this.runner, () =>
      tell(results).then(() => this.listeners.emit('allViewsSynced', results)),
    )
    return results
  }

  plan(options: SyncOptions = {}): Promise<ViewResult[]> {
    return this.syncOrPlan(options, 'plan')
  }

  async clear(views?: Views, options: LockOptions = {}): Promise<ViewResult[]> {
    checkOptions(options, { lockTimeout: MILLISECONDS })
    const { clearViews } = await import('../sync/clear')
    return clearViews(this.scope(), views, options)
  }

  async status(options: LockOptions = {}): Promise<ViewStatus[]> {
    checkOptions(options, { lockTimeout: MILLISECONDS })
    const { viewStatuses } = await import('../sync/status')
    return viewStatuses(this.scope(), options)
  }

  async refresh(views?: Views, options: RefreshOptions = {}): Promise<RefreshResult[]> {
    const { refreshViews } = await import('../refresh/refresh')
    const done: RefreshResult[] = []
    const observer: Observer = {
      refreshed: async (result) => {
        done.push(result)
        await afterCommit(this.dataSource, this.runner, () => this.listeners.emit('viewRefreshed', result))
      },
      failed: (failure) => this.listeners.emit('refreshFailed', failure),
    }
    return refreshViews(this.scope(), views, options, observer).finally(() =>
      afterCommit(this.dataSource, this.runner, () => this.requestFollowers(done)),
    )
  }

  idle(): Promise<void> {
    return this.background.idle()
  }

  on<Event extends keyof PgViewsEvents>(event: Event, listener: PgViewsListener<Event>): this {
    this.listeners.of(event).add(listener)
    return this
  }

  off<Event extends keyof PgViewsEvents>(event: Event, listener: PgViewsListener<Event>): this {
    this.listeners.of(event).delete(listener)
    return this
  }

  private async syncOrPlan(options: SyncOptions, mode: 'plan' | 'apply'): Promise<ViewResult[]> {
    checkOptions(options, SYNC_RULES)
    const { syncViews } = await import('../sync/sync')
    return syncViews(this.scope(), options, mode)
  }

  private async refreshInBackground(views: readonly Class[]): Promise<void> {
    const { refreshAfterWrites } = await import('../refresh/refresh-on')
    this.requestFollowers(await refreshAfterWrites(this.dataSource, views, this.listeners))
  }

  /** Asks for the views whose `refreshOn` names one of these, unless they were refreshed after it. */
  private requestFollowers(done: readonly RefreshResult[]): void {
    const order = done.map(({ view }) => view)
    for (const { target, refreshOn } of declaredViews(this.dataSource)) {
      if (refreshOn.some((source) => order.indexOf(source as Class) > order.indexOf(target)))
        this.background.request(target)
    }
  }

  private scope(): Scope {
    const { dataSource, runner, origin } = this
    if (dataSource.isInitialized) return { dataSource, runner, origin, nested: runner?.isTransactionActive }
    throw new PgViewsError('INVALID_DATA_SOURCE', {
      problem: 'The data source is not initialized.',
      nextStep: 'Await dataSource.initialize() first.',
    })
  }
}

const handles = new WeakMap<DataSource, Handle>()

function handleOf(dataSource: DataSource): Handle {
  if (!handles.has(dataSource)) handles.set(dataSource, new Handle(dataSource))
  return handles.get(dataSource)!
}

/** @internal */
export function backgroundOf(dataSource: DataSource): BackgroundRefresher {
  return handleOf(dataSource).background
}

/** @internal */
export function handleIn({ dataSource, runner, origin }: Scope): PgViews {
  return new Handle(dataSource, runner, handleOf(dataSource), origin)
}

/**
 * The one handle of a data source, which need not be initialized yet. Given an entity manager, the
 * handle works inside that manager's transaction.
 *
 * @example
 * await pgViews(dataSource).refresh(CustomerSpend, { swap: true })
 */
export function pgViews(source: DataSource | EntityManager): PgViews {
  const manager = source as Partial<EntityManager> | undefined
  const dataSource = (manager?.connection ?? source) as DataSource | undefined
  if (!dataSource?.driver) {
    throw new PgViewsError('INVALID_DATA_SOURCE', {
      problem: 'pgViews() got no data source.',
      nextStep: 'Pass a DataSource or an EntityManager.',
    })
  }
  requirePostgres(dataSource)
  const handle = handleOf(dataSource)
  return manager!.queryRunner ? new Handle(dataSource, manager!.queryRunner, handle) : handle
}
