import type { Class } from '../declare/options'
import { byKey, display, type Name } from '../sql/name'
import { touches, type ViewChange } from './change'
import { reachable } from './graph'
import type { Step } from './step'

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
  view: Name & { readonly target?: Class },
  status: ViewResult['status'],
  reason: string,
  sql: string[] = [],
): ViewResult {
  const hasChanged = !['EXISTS', 'FORCE_REQUIRED', 'ORPHANED'].includes(status)
  return {
    view: view.target,
    schema: view.schema,
    name: view.name,
    status,
    hasChanged,
    reason,
    sql,
    diff: null,
  }
}

function statusOf(change: ViewChange, force: boolean): ViewResult['status'] {
  if (change.needsForce) return force ? 'FORCED' : 'FORCE_REQUIRED'
  if (change.action === 'create') return 'CREATED'
  if (change.action === 'drop') return 'DROPPED'
  return touches(change) ? 'UPDATED' : 'EXISTS'
}

function reasonOf(change: ViewChange, changes: ReadonlyMap<string, ViewChange>): string {
  const { action, reason, fill, indexes, grants, node } = change
  const regranted =
    action !== 'create' && grants.roles.length > 0 ? [`the grants to ${grants.roles.join(', ')} changed`] : []
  if (action !== 'keep' || fill) return [reason, ...regranted].join('; ')
  const smallChanges = [
    ...indexes.dropped.map(({ name }) => `index ${name} dropped`),
    ...indexes.added.map(({ name }) => `index ${name} added`),
    ...regranted,
  ]
  if (smallChanges.length > 0) return smallChanges.join(', ')
  const replaced = node.reads.map((key) => changes.get(key)).find((source) => source?.action === 'replace')
  return replaced && node.materialized && node.live!.populated
    ? `${reason}; its rows follow the change to ${display(replaced.node)} at the next refresh`
    : reason
}

/** A result for each change that `isReported`. The steps of the others go to the view that they change for. */
export function resultsOf(
  changes: readonly ViewChange[],
  steps: readonly Step[],
  isReported: (change: ViewChange) => boolean,
  force = false,
): ViewResult[] {
  const index = byKey(changes)
  const reported = changes.filter(isReported)
  const sql = new Map(reported.map(({ key }) => [key, [] as string[]]))
  const causes = (key: string): string[] => (sql.has(key) ? [] : [index.get(key)?.cause ?? []].flat())
  for (const step of steps) sql.get([...reachable([step.node.key], causes)].at(-1)!)?.push(step.sql)
  return reported.map((change) =>
    resultOf(
      change.node.declared ?? change.node,
      statusOf(change, force),
      reasonOf(change, index),
      sql.get(change.key),
    ),
  )
}
