import { reachable } from '../../postgres/graph'
import { byKey, display } from '../../postgres/sql/name'
import { resultOf, type ViewResult } from '../results'
import { touches, type ViewChange } from './change'
import type { Step } from './step'

function statusOf(change: ViewChange, force: boolean): ViewResult['status'] {
  if (change.needsForce) return force ? 'FORCED' : 'FORCE_REQUIRED'
  if (change.action === 'create') return 'CREATED'
  if (change.action === 'drop') return 'DROPPED'
  return touches(change) ? 'UPDATED' : 'EXISTS'
}

function reasonOf(change: ViewChange, changes: ReadonlyMap<string, ViewChange>): string {
  const { action, reason, fill, indexes, grants, comment, node, storage } = change
  const differences = [
    ...(grants.roles.length > 0 ? [`the grants to ${grants.roles.join(', ')} changed`] : []),
    ...(comment === undefined ? [] : ['its comment changed']),
  ]
  const finishes = action === 'create' ? [] : differences
  if (action !== 'keep' || fill) return [reason, ...finishes, ...storage.notes].join('; ')
  const smallChanges = [
    ...indexes.dropped.map(({ name }) => `index ${name} dropped`),
    ...indexes.added.map(({ name }) => `index ${name} added`),
    ...finishes,
    ...(storage.renewal ? [[storage.renewal, ...storage.notes].join('; ')] : []),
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
  for (const step of steps.filter(({ isInternal }) => !isInternal))
    sql.get([...reachable([step.node.key], causes)].at(-1)!)?.push(step.sql)
  return reported.map((change) => {
    const { key, node } = change
    return resultOf(node.declared ?? node, statusOf(change, force), reasonOf(change, index), sql.get(key))
  })
}
