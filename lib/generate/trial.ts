// A class is written only if it would pass `check`, so its declaration is compared with the view as `check` would do it.
import type { PlacedView } from '../declare/declared-view'
import type { Class } from '../declare/options'
import { titleOf } from '../declare/view-errors'
import { namesOf } from '../postgres/sql/name'
import { prepareQuery } from '../postgres/sql/query'
import { compareViews } from '../sync/compare/compare-views'
import type { ViewSession } from '../sync/operation/view-session'
import { ownAction } from '../sync/plan/decision'
import { planIndexes } from '../sync/plan/indexes'
import type { ViewNode } from '../sync/plan/view-node'
import type { ClassPlan } from './view-class'

function nodeOf({ className, sql, live, shape, indexes }: ClassPlan): ViewNode {
  const { schema, name, key, materialized } = live
  const declared: PlacedView = {
    ...{ schema, name, key, materialized, source: sql, tablespace: shape.tablespace },
    target: { name: className } as Class,
    indexes: indexes.map((index) => ({ ...index, columns: [] })),
    ...{ columns: [], dependencies: [], dependencyKeys: [], refreshOn: [], options: {} },
    ...{ grants: new Map(), numberProperties: new Map(), withData: false, readOnly: true },
  }
  // With no `reads`, each is tried on the real views beneath it.
  return {
    schema,
    name,
    key,
    materialized,
    declared,
    live,
    query: prepareQuery(sql),
    reads: [],
    dependencyKeys: [],
  }
}

/** Why `check` would not find these classes up to date, for those where that is so. It leaves nothing behind. */
export async function checkObstacles(
  session: ViewSession,
  plans: readonly ClassPlan[],
): Promise<Map<ClassPlan, string>> {
  const [state] = await session.readPlain<{ readOnly: string }>(
    `SELECT current_setting('transaction_read_only') AS "readOnly"`,
  )
  if (state!.readOnly === 'on') return new Map()
  const nodes = new Map(plans.map((plan) => [plan, nodeOf(plan)]))
  const { comparisons, faults } = await session.withRollback(() =>
    compareViews(session, [[...nodes.values()]], () => undefined, {}, { examine: async () => [] }),
  )
  const obstacleTo = (node: ViewNode): string | undefined => {
    const fault = faults.find(({ problem }) => problem.startsWith(titleOf(node)))
    if (fault) return fault.problem.slice(titleOf(node).length).replace(/^:? |\.$/g, '')
    const comparison = comparisons.get(node.key)!
    if (ownAction(node, comparison, undefined, {}).action !== 'keep')
      return 'its printed query does not read back as the same query'
    const [index] = namesOf(
      planIndexes(node.declared!.indexes, comparison.indexForms, comparison.live!.indexes, []).added,
    )
    return index && `the printed index ${index} does not read back as the same index`
  }
  const obstacles = new Map<ClassPlan, string>()
  for (const [plan, node] of nodes) {
    const obstacle = obstacleTo(node)
    if (obstacle) obstacles.set(plan, `check would fail: ${obstacle}`)
  }
  return obstacles
}
