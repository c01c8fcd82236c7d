import { labelOf, titleOf, viewError } from '../../declare/view-errors'
import { PgViewsError } from '../../errors/error'
import type { RowFunction } from '../../postgres/catalog/calls'
import type { NameHolder } from '../../postgres/catalog/names'
import { levels } from '../../postgres/graph'
import { byKey, keysOf, type Name, namesOf, qualified } from '../../postgres/sql/name'
import type { Query } from '../../postgres/sql/query'
import type { Redirection } from '../../postgres/sql/redirect'
import { namesUsed } from '../../postgres/sql/words'
import { type CurrentState, isOrphan, type PlanRequest } from './request'
import type { ViewNode } from './view-node'

/** Gives the key that a reference in SQL will mean once all views exist. */
export type Resolver = (...reference: Parameters<Redirection>) => string | undefined

/** `toCome` are the keys of views that may not exist yet. */
export function resolver(
  searchPath: readonly string[],
  nameHolders: readonly NameHolder[],
  toCome: Iterable<string>,
): Resolver {
  const relations = new Set([...toCome, ...nameHolders.flatMap(({ key, isType }) => (isType ? [] : key))])
  const types = new Set([...relations, ...keysOf(nameHolders)])
  return ({ schema, name, role }) =>
    schema !== undefined
      ? qualified({ schema, name })
      : searchPath
          .map((candidate) => qualified({ schema: candidate, name }))
          .find((key) => (role === 'type' ? types : relations).has(key))
}

export function readsOf(query: Query, resolve: Resolver): string[] {
  const mentioned = query.mentions.filter(({ role }) => role !== 'qualifier')
  return [...new Set(mentioned.flatMap((mention) => resolve(mention) ?? []))]
}

/** The relations that a query reads through functions on a view's rows. Only its text can tell, until the view exists. */
function sourcesOfCalls(
  sql: string | undefined,
  reads: readonly string[],
  functions: readonly RowFunction[],
): string[] {
  if (sql === undefined || functions.length === 0) return []
  const called = namesOf(namesUsed(sql, 'called'))
  return functions.flatMap(({ name, takes, sources }) =>
    called.includes(name) && takes.every((key) => reads.includes(key)) ? sources : [],
  )
}

/** The views in levels, each reading only earlier ones. */
export function buildViewGraph(
  current: CurrentState,
  request: PlanRequest,
  resolve: Resolver,
  functions: readonly RowFunction[],
): ViewNode[][] {
  const returning = byKey(request.down ?? [])
  const nodeFor = ({ schema, name, key }: Name): ViewNode => {
    const [declared, query] = [current.declared.get(key), request.queries?.get(key)]
    const [live, down] = [current.live.get(key), returning.get(key)]
    const before = down?.standIn ? down : (live ?? down)
    const reads = query ? readsOf(query, resolve) : before!.reads
    const called = sourcesOfCalls(query?.sql ?? down?.definition, reads, functions)
    const boundTo = [...(live?.boundTo ?? []), ...called].filter((source) => source !== key)
    return {
      schema,
      name,
      key,
      declared,
      query,
      mapped: request.unmapped?.has(key) ? [] : declared?.columns,
      live,
      down,
      isOrphan: isOrphan(current, key),
      materialized: (query ? declared! : before!).materialized,
      reads: [...new Set([...reads, ...boundTo])],
      boundTo,
      dependencyKeys: declared?.dependencyKeys ?? [],
    }
  }
  const wanted = [...current.declared.values()].filter(
    ({ key }) => request.queries?.has(key) || current.live.has(key),
  )
  const names = byKey<Name>([...wanted, ...current.live.values(), ...returning.values()])
  const nodes = byKey([...names.values()].map(nodeFor))
  const sorted = levels([...nodes.values()], ({ reads, dependencyKeys }) =>
    [...reads, ...dependencyKeys].flatMap((key) => nodes.get(key) ?? []),
  )
  if (sorted.cycle) throw cycleError(sorted.cycle)
  return sorted.levels
}

function cycleError(cycle: readonly ViewNode[]): PgViewsError {
  const [first, second] = cycle as [ViewNode, ViewNode]
  const qualify = 'means a table in another schema, qualify it.'
  if (first === second && /\bUNION\b/i.test(first.query?.sql ?? '')) {
    const problem = 'reads its own name, as the body of a recursive view does'
    const cure = `Write WITH RECURSIVE ${first.name} (its columns) AS (this query) SELECT * FROM ${first.name}.`
    return viewError('DEPENDENCY_CYCLE', first, problem, `${cure} If the name ${qualify}`)
  }
  const problem = `These views read each other in a cycle: ${cycle.map(titleOf).join(' -> ')}.`
  const nextStep = `Break the cycle in their SQL or dependencies. If a name ${qualify}`
  return new PgViewsError('DEPENDENCY_CYCLE', { view: labelOf(first), problem, nextStep })
}
