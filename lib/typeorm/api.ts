import type { ViewSelection } from '../declare/declared-view'
import type { RefreshOptions } from '../refresh/options'
import type { RefreshResult } from '../refresh/results'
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
  /** Refreshes these materialized views, or all, sources first. */
  refresh(views?: Views, options?: RefreshOptions): Promise<RefreshResult[]>
  /** Resolves once no refresh that `refreshOn` caused is pending or running. */
  idle(): Promise<void>
  /** Listeners run after the commit, in order, and are awaited. */
  on<Event extends keyof PgViewsEvents>(event: Event, listener: PgViewsListener<Event>): this
  /** Removes a listener. */
  off<Event extends keyof PgViewsEvents>(event: Event, listener: PgViewsListener<Event>): this
}
