import type { Session } from '../../postgres/session/session'
import { byKey, fromKey } from '../../postgres/sql/name'
import type { ViewTrial } from '../../sync/compare/view-trials'
import type { ViewNode } from '../../sync/plan/view-node'
import type { Locate } from '../examine/beneath'
import { type Examination, examine } from '../examine/examine'

/** A migration checks a declaration that it does not make incremental yet. */
function keyOf({ incremental, query, declared }: ViewNode): readonly string[] | undefined {
  return incremental ?? (query && declared!.incremental)
}

/** Examines the incremental views among these, with the views beneath them as their trials have them. */
export async function examineViews(
  session: Session,
  nodes: readonly ViewNode[],
  trials: readonly ViewTrial[],
): Promise<Map<string, Examination>> {
  const examinations = new Map<string, Examination>()
  const subjects = nodes.filter(keyOf)
  if (subjects.length === 0) return examinations

  const names = new Map(trials.map(({ node, name }) => [node.key, name]))
  const known = new Map([...byKey(nodes), ...trials.map(({ node, name }) => [name.key, node] as const)])
  const locate: Locate = (key) => {
    const node = known.get(key)
    if (!node) return { key, name: fromKey(key) }
    const { live, query, materialized, declared } = node
    // The trial of a materialized view that keeps its definition is a plain view.
    const trial = query || !materialized ? names.get(node.key) : undefined
    const isIncremental = Boolean(declared?.incremental ?? keyOf(node))
    return {
      key: node.key,
      name: trial ?? (isIncremental ? live?.parts?.rows : undefined) ?? node,
      isIncremental,
    }
  }
  for (const node of subjects) {
    const query = names.get(node.key) ?? node.live?.parts?.query
    const owner = (node.live ?? node.down)?.owner ?? session.environment.user
    if (query)
      examinations.set(node.key, await examine(session.read, { query, key: keyOf(node)!, owner, locate }))
  }
  return examinations
}
