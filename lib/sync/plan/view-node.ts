import type { PlacedView } from '../../declare/declared-view'
import { viewError } from '../../declare/view-errors'
import type { Fault, PgViewsError } from '../../errors/error'
import type { Snapshot } from '../../postgres/catalog/snapshots'
import type { LiveView } from '../../postgres/catalog/views'
import { display, type Name } from '../../postgres/sql/name'
import type { Query } from '../../postgres/sql/query'

/** Stage 1 of a plan: one view in the dependency graph, as it is declared and as it is in the database. */
export interface ViewNode extends Name {
  readonly declared?: PlacedView
  readonly query?: Query
  /** The columns that the query has to return. */
  readonly mapped?: readonly string[]
  readonly live?: LiveView
  readonly down?: Snapshot
  /** This package created or adopted it, and it has no class any more. */
  readonly isOrphan?: boolean
  /** Whether it is to be materialized afterwards. */
  readonly materialized: boolean
  /** The keys of the relations that its SQL is to read. */
  readonly reads: readonly string[]
  /** The keys of the views in its `dependencies`, which it reads in a way that its SQL does not show. */
  readonly dependencyKeys: readonly string[]
  /** The keys of the relations beneath the functions on a view's rows that it calls. */
  readonly boundTo?: readonly string[]
  /** The schemas to add to the search path when printed SQL is read back for it. */
  readonly operatorSchemas?: readonly string[]
}

/** A node for a statement that is no part of a plan. It only serves to run the statement, and to word its failure. */
export function bareNode(view: Name & Pick<ViewNode, 'operatorSchemas'>, declared?: PlacedView): ViewNode {
  const { schema, name, key, operatorSchemas } = view
  return { schema, name, key, operatorSchemas, declared, materialized: false, reads: [], dependencyKeys: [] }
}

/** The next step for an error that this orphan causes. */
export function pruneAdvice(orphan: Name): string {
  return `${display(orphan)} is an orphan: it is no longer declared. Drop it with prune (sync --prune, or PgViewsSubscriber.configure({ prune: true })), or clear it by name.`
}

/** The error for something on or above a view that the operation could not bring back. */
export function wouldLose(
  node: ViewNode,
  what: string,
  why: string,
  details: Partial<Fault> = {},
): PgViewsError {
  const isDown = node.down && node.declared && !node.live
  const nextStep = node.isOrphan
    ? pruneAdvice(node)
    : `Change or drop it yourself first${isDown ? '; if an earlier migration left the view down, clear the view' : ''}.`
  const problem = `: ${what} would be lost, because ${why}`
  return viewError('WOULD_LOSE_OBJECT', node, problem, nextStep, details)
}

/** The error for a view that an extension keeps, and that stands on a view which has to change. */
export function keptIsInTheWay(node: ViewNode): PgViewsError {
  const why =
    'an extension keeps it, as for a continuous aggregate, and a view beneath it has to be made anew'
  return wouldLose(node, 'the view', why, {
    nextStep:
      'Drop the aggregate first, and let it read tables instead. A refresh needs no swap if it is concurrent.',
  })
}
