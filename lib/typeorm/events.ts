import type { RefreshFailure, RefreshResult } from '../refresh/results'
import type { ViewResult } from '../sync/results'

export interface ViewSyncedEvent extends ViewResult {
  readonly update: boolean
  readonly force: boolean
}

/** What the listeners of each event get. */
export interface PgViewsEvents {
  viewSynced: ViewSyncedEvent
  allViewsSynced: ViewResult[]
  viewRefreshed: RefreshResult
  refreshFailed: RefreshFailure
}

export type PgViewsListener<Event extends keyof PgViewsEvents> = (payload: PgViewsEvents[Event]) => unknown
