// This type stands apart from status.ts, which leads to the types of `pg`. Users need not have installed those.
import type { Class } from '../declare/options'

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
  /** `null` unless it is incremental in the database. */
  readonly incremental: {
    /** The columns of its key. */
    readonly key: string[]
    /** How many rows its logs hold. */
    readonly pending: number
    /** The tables, as `schema.name`, whose changes recompute everything, be it only for want of an index. */
    readonly untied: string[]
  } | null
  /** Bytes on disk with its indexes, if it is materialized. */
  readonly size: number | null
  readonly indexes: { readonly name: string; readonly definition: string; readonly handMade: boolean }[]
  /** When its last fill or refresh through this package began. */
  readonly lastRefresh: Date | null
  /** The tables and views that it reads, as `schema.name`. */
  readonly dependencies: string[]
}
