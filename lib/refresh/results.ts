import type { Class } from '../declare/options'
import type { PgViewsError } from '../errors/error'

/** How one view was refreshed. */
export interface RefreshResult {
  readonly view: Class
  readonly schema: string
  readonly name: string
  readonly mode: 'plain' | 'concurrently' | 'swap' | 'incremental' | 'full' | 'skipped'
  /** For an incremental view, the number of keys whose rows now differ. */
  readonly changedKeys?: number
  /** Views that were swapped together share one duration. */
  readonly durationMs: number
}

/** Why one view was not refreshed. */
export interface RefreshFailure {
  readonly view: Class
  /** Unknown if the view names no schema and the server could not be asked. */
  readonly schema: string | undefined
  readonly name: string
  readonly error: PgViewsError
}

/** How fresh one materialized view is. What is unknown is `null`. */
export interface ViewHealth {
  readonly view: Class
  readonly schema: string
  readonly name: string
  /** The age of its data: it shows every write to its tables that was committed longer ago than this. */
  readonly lagMs: number | null
  readonly maxLagMs: number | null
  /** It has a `maxLag`, and its lag is greater or unknown. */
  readonly overdue: boolean
  /** When its last refresh began. */
  readonly lastRefresh: Date | null
  readonly lastDurationMs: number | null
  /** How many refreshes by `maxLag` or `refreshOn` have failed in a row. */
  readonly failures: number | null
  /** The message of the last of those failures. */
  readonly lastError: string | null
}
