import type { ViewSelection } from '../declare/declared-view'
import type { RefreshOptions, StartOptions } from '../refresh/options'
import type { RefreshResult, ViewHealth } from '../refresh/results'
import type { LockOptions, SyncOptions } from '../sync/options'
import type { ViewResult, ViewStatus } from '../sync/results'
import type { PgViewsEvents, PgViewsListener } from './events'

type Views = NonNullable<ViewSelection>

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
  /** Refreshes these materialized views, or all, sources first. Calls that ask the same share a run. */
  refresh(views?: Views, options?: RefreshOptions): Promise<RefreshResult[]>
  /** How fresh each declared materialized view is. It takes one round trip, and waits for no refresh. */
  health(): Promise<ViewHealth[]>
  /**
   * Keeps the views with a `maxLag` fresh, until `stop()` or `destroy()`. Any number of instances may do so. It resolves
   * at once and never rejects: what it lacks goes to the logger. Only a bad option is thrown.
   */
  start(options?: StartOptions): Promise<void>
  /** Ends what `start()` began, and cancels its running refreshes. */
  stop(): Promise<void>
  /** Resolves once no refresh that `refreshOn` caused is pending or running. */
  idle(): Promise<void>
  /** Listeners run after the commit, in order, and are awaited. */
  on<Event extends keyof PgViewsEvents>(event: Event, listener: PgViewsListener<Event>): this
  /** Removes a listener. */
  off<Event extends keyof PgViewsEvents>(event: Event, listener: PgViewsListener<Event>): this
}
