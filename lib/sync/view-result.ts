import type { Class } from '../declare/options'
import type { Name } from '../postgres/sql/name'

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
