import { SERVED_BY_STAND_IN, UP_TO_DATE } from '../results'
import { columnMisfit, type ViewComparison } from './comparison'
import type { PlanRequest } from './request'
import type { ViewNode } from './view-node'
import { optionsDiffer } from './view-options'

/** `replace` keeps the OID; `recreate` makes a new view and drops the old. */
export type Action = 'keep' | 'create' | 'replace' | 'recreate' | 'drop'

export interface ActionWithReason {
  readonly action: Action
  readonly reason: string
  /** Readers of the old view may break, so the user has to allow it. */
  readonly needsForce?: boolean
  /** The key of the view beneath whose change forces this one. */
  readonly cause?: string
}

/** Stage 3 of a plan: what happens to a view, and why. */
export interface ViewDecision extends ActionWithReason {
  readonly key: string
  readonly node: ViewNode
  /** It is materialized, and gets its rows in this operation. */
  readonly fill: boolean
  /** It is made before the swap, so that no reader waits for a fill. */
  readonly aside: boolean
}

export function isMadeAnew({ action }: ActionWithReason): boolean {
  return action === 'create' || action === 'recreate'
}

export function losesOid({ action }: ActionWithReason): boolean {
  return action === 'recreate' || action === 'drop'
}

/** The action that a view needs for its own sake, whatever happens beneath it. */
export function ownAction(
  node: ViewNode,
  comparison: ViewComparison | undefined,
  conversion: ActionWithReason | undefined,
  request: PlanRequest,
): ActionWithReason {
  const { key, live, down, query, declared, materialized } = node
  if (request.drop?.has(key)) return { action: 'drop', reason: 'it was asked for' }
  if (!live) return { action: 'create', reason: down ? 'a migration had taken it down' : 'it was absent' }
  if (down?.standIn && materialized) return { action: 'recreate', reason: SERVED_BY_STAND_IN }

  if (query && comparison) {
    const misfit = columnMisfit(comparison.live!.columns, comparison.trial.columns)
    const kind = materialized ? 'materialized' : 'plain'
    if (live.materialized !== materialized)
      return { action: 'recreate', needsForce: true, reason: `it turns ${kind}` }
    if (conversion) return conversion
    if (misfit) return { action: 'recreate', needsForce: !materialized, reason: misfit }
    const action = materialized || down ? 'recreate' : 'replace'
    const added = comparison.trial.columns[comparison.live!.columns.length]
    if (added) return { action, reason: `column "${added.name}" is new` }
    if (!comparison.sameDefinition) return { action, reason: 'its query changed' }
    if (optionsDiffer(live.options, declared!.options)) return { action, reason: 'its options changed' }
    if (declared!.tablespace && comparison.trial.tablespace !== comparison.live!.tablespace) {
      return { action, reason: 'its tablespace changed' }
    }
  }
  if (down) return { action: 'recreate', reason: 'it gets back what it had before a migration dropped it' }
  if (materialized && request.rebuild?.has(key))
    return { action: 'recreate', reason: 'a rebuild was asked for' }
  return { action: 'keep', reason: UP_TO_DATE }
}
