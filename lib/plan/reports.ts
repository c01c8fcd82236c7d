import type { Class } from '../declare/options'
import type { PgViewsError } from '../errors/error'

/** What a sync or a clear did, or would do, to one view. */
export interface ViewResult {
  /** The class. An orphan has none. */
  readonly view: Class | undefined
  readonly schema: string
  readonly name: string
  readonly status: 'CREATED' | 'EXISTS' | 'UPDATED' | 'FORCE_REQUIRED' | 'FORCED' | 'ORPHANED' | 'DROPPED'
  /** Whether the database is, or would be, changed for it. */
  readonly hasChanged: boolean
  /** Why, for people. */
  readonly reason: string
  /** Its statements, with those for hand-made views that change because of it. */
  readonly sql: string[]
}

/** The state of one declared or orphaned view. */
export interface ViewStatus {
  /** The class. An orphan has none. */
  readonly view: Class | undefined
  readonly schema: string
  readonly name: string
  /** As it is in the database; if it is absent, as declared. */
  readonly kind: 'view' | 'materialized'
  readonly exists: boolean
  /** Whether it can be read: `false` if it is absent, or materialized and never filled. */
  readonly populated: boolean
  /** Whether a copy of its rows from before a migration serves in its place, until a sync has built it. */
  readonly standIn: boolean
  /** Bytes on disk with its indexes, if it is materialized. */
  readonly size: number | null
  readonly indexes: { readonly name: string; readonly definition: string; readonly handMade: boolean }[]
  /** When its last fill or refresh through this package began. */
  readonly lastRefresh: Date | null
  /** The tables and views that it reads, as `schema.name`. */
  readonly dependencies: string[]
}

/** How one view was refreshed. */
export interface RefreshResult {
  readonly view: Class
  readonly schema: string
  readonly name: string
  readonly mode: 'plain' | 'concurrently' | 'swap' | 'skipped'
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
