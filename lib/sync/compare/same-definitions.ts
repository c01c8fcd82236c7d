import { canonical } from '../../postgres/sql/canonical'
import type { Redirection } from '../../postgres/sql/redirect'
import type { ViewSession } from '../operation/view-session'
import type { ViewComparison } from '../plan/comparison'
import type { ViewNode } from '../plan/view-node'
import { definitionTrial, MAX_ROUND_TRIPS, runTrials } from './trials'

/** The views whose live definition is the declared one, however often either was printed and read back. */
export async function sameDefinitions(
  session: ViewSession,
  trials: readonly (Pick<ViewComparison, 'trial' | 'live'> & { readonly node: ViewNode })[],
  realName: Redirection,
): Promise<Set<ViewNode>> {
  const same = new Set<ViewNode>()
  let open = trials.flatMap(({ node, trial, live = node.down }) => {
    if (!node.query || !live) return []
    if (trial.definition === live.definition) same.add(node)
    if (same.has(node) || trial.columns.length !== live.columns.length) return []
    return {
      node,
      sides: [trial, live].map(({ definition }) => ({ definition, forms: new Set<string>() })),
    }
  })

  for (let round = 0; ; round++) {
    open = open.filter(({ node, sides }) => {
      const grew = sides.map(
        ({ definition, forms }) => forms.size < forms.add(canonical(definition, realName)).size,
      )
      if ([...sides[0]!.forms].some((form) => sides[1]!.forms.has(form))) same.add(node)
      return !same.has(node) && grew.includes(true)
    })
    if (open.length === 0 || round === MAX_ROUND_TRIPS) return same

    const again = open.flatMap(({ node, sides }) =>
      sides.map((side) => [side, definitionTrial(node, node.schema, side.definition)] as const),
    )
    for (const [side, { definition }] of (await runTrials(session, new Map(again))).shapes)
      side.definition = definition
  }
}
