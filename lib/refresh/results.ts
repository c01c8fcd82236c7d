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
