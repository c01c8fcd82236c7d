// What `sync`, `plan`, `clear` and `status` give. Nothing here may lead to the types of `pg`, which users need not have.
import type { Class } from '../declare/options'
import { display, type Name } from '../postgres/sql/name'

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
  /** A unified diff from its live definition to its declared one. `null` if they are the same, or one is absent. */
  readonly diff: string | null
}

export const UP_TO_DATE = 'it is up to date'
export const NOT_COMPARED = 'it is there, and was not compared'
export const SERVED_BY_STAND_IN = 'a stand-in has served its old rows since a migration'
export const UNDECLARED = 'it is no longer declared'

export function resultOf(
  { target, schema, name }: Name & { readonly target?: Class },
  status: ViewResult['status'],
  reason: string,
  sql: string[] = [],
): ViewResult {
  const hasChanged = !['EXISTS', 'FORCE_REQUIRED', 'ORPHANED'].includes(status)
  return { view: target, schema, name, status, hasChanged, reason, sql, diff: null }
}

/** Something that would make an incremental view refresh by key, or faster. */
export interface Advice {
  readonly text: string
  /** A statement that does it, or `null` if it takes a change to a class. */
  readonly sql: string | null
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
  /** `null` unless it is incremental in the database. */
  readonly incremental: {
    /** The columns of its key. */
    readonly key: string[]
    /** How many rows its logs hold. */
    readonly pending: number
    /** The tables, as `schema.name`, whose changes recompute everything, be it only for want of an index. */
    readonly untied: string[]
  } | null
  /** Empty unless it is incremental in the database. */
  readonly advice: Advice[]
  /** Bytes on disk with its indexes, if it is materialized. */
  readonly size: number | null
  readonly indexes: { readonly name: string; readonly definition: string; readonly handMade: boolean }[]
  /** When its last fill or refresh through this package began. */
  readonly lastRefresh: Date | null
  /** The tables and views that it reads, as `schema.name`. */
  readonly dependencies: string[]
}

/** A table, a view or a column in what the command `graph` draws. */
export interface GraphNode {
  /** The class, if it is a view that has one. */
  readonly view: Class | undefined
  readonly schema: string
  readonly name: string
  readonly column?: string
  readonly kind: 'table' | 'column' | ViewStatus['kind']
  /** It is a view that no sync has made. */
  readonly handMade?: boolean
  /** The nodes that it reads, as `schema.name` or `schema.name.column`. */
  readonly dependencies: string[]
}

export function nodeName(node: Pick<GraphNode, 'schema' | 'name' | 'column'>): string {
  return node.column === undefined ? display(node) : `${display(node)}.${node.column}`
}
