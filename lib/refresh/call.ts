import type { ViewSelection } from '../declare/declared-view'
import type { Scope } from '../sync/operation/scope'
import type { ViewSession } from '../sync/operation/view-session'
import type { RefreshJob } from './jobs'
import type { RefreshOptions } from './options'
import type { Refreshers } from './refresher'

/** One call of `refresh`. */
export interface RefreshCall {
  readonly scope: Scope
  readonly refreshers: Refreshers
  readonly references: ViewSelection
  readonly options: RefreshOptions
  /** When it was made, by `performance.now()`. */
  readonly calledAt: number
  /** Each view gets a mode in which no reader waits, and one that cannot be refreshed stops no other. */
  readonly isAutomatic?: boolean
  /** It is awaited before each transaction. */
  readonly turn?: () => Promise<void>
  /** Takes a job's advisory locks in place of the call. If it says no, the job does nothing. */
  readonly claim?: (session: ViewSession, job: RefreshJob) => Promise<boolean>
}
