import { reachable } from '../../postgres/graph'
import { type ActionWithReason, ownAction, type ViewDecision } from './decision'
import { type DraftDecision, type Evidence, propagate } from './propagate'
import type { PlanRequest } from './request'
import type { ViewNode } from './view-node'

/** The views that are filled before the swap, and the views that those read. */
function neededAside(
  drafts: ReadonlyMap<string, DraftDecision>,
  { unfilled }: PlanRequest,
): Set<DraftDecision> {
  const filledEarly = [...drafts.values()].filter(({ fill, late }) => fill && !late && !unfilled)
  return reachable(filledEarly, ({ node, indirectSources, fill }) =>
    fill || !node.materialized
      ? [...node.reads, ...indirectSources].flatMap((key) => drafts.get(key) ?? [])
      : [],
  )
}

function recreatedAside(draft: DraftDecision, drafts: ReadonlyMap<string, DraftDecision>): ActionWithReason {
  const cause = draft.cause ?? draft.node.reads.find((source) => drafts.get(source)?.outdated)
  const why = draft.action === 'keep' ? 'a view beneath it changes' : draft.reason
  return { action: 'recreate', cause, reason: `${why}, and a materialized view is built on it` }
}

/**
 * Decides what happens to each view. They must come sources first.
 *
 * A materialized view is tied to the OIDs of its sources. To fill it from a changed plain view
 * without locking that view's readers out, the plain view has to be made anew aside as well;
 * that in turn affects everything above it, so deciding repeats until nothing more follows.
 */
export function decide(nodes: readonly ViewNode[], evidence: Evidence, request: PlanRequest): ViewDecision[] {
  const { comparisons, conversions } = evidence
  const actions = new Map(
    nodes.map((node) => [
      node.key,
      ownAction(node, comparisons.get(node.key), conversions.get(node.key), request),
    ]),
  )
  for (;;) {
    const drafts = propagate(nodes, actions, evidence, request)
    const aside = neededAside(drafts, request)
    const mustRecreate = [...aside].filter(
      ({ outdated, action }) => outdated && (action === 'keep' || action === 'replace'),
    )
    if (mustRecreate.length === 0)
      return [...drafts.values()].map((draft) => ({ aside: aside.has(draft), ...draft }))
    for (const draft of mustRecreate) actions.set(draft.key, recreatedAside(draft, drafts))
  }
}
