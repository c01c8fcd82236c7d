import type { RowFunction } from '../catalog/calls'
import type { NameHolder } from '../catalog/names'
import type { ViewRecord } from '../catalog/records'
import type { Snapshot } from '../catalog/snapshots'
import type { LiveView } from '../catalog/views'
import type { PlacedView } from '../declare/declared-view'
import { type Fault, PgViewsError, throwTogether } from '../errors/error'
import { byKey, display, type Name, named, qualified } from '../sql/name'
import type { Query } from '../sql/query'
import type { Redirection } from '../sql/redirect'
import { usesIn } from '../sql/words'
import { levels } from './graph'

/** What there is before an operation. */
export interface CurrentState {
  readonly declared: ReadonlyMap<string, PlacedView>
  /** The declared and recorded views that exist, and all views above them. */
  readonly live: ReadonlyMap<string, LiveView>
  readonly records: ReadonlyMap<string, ViewRecord>
}

/** What an operation asks for, by key. Sync, swap, clear and stepping aside differ only in this. */
export interface PlanRequest {
  /** Declared views to bring to their declaration. Any other view keeps its definition. */
  readonly queries?: ReadonlyMap<string, Query>
  /** Views that were taken down and are to come back. */
  readonly down?: readonly Snapshot[]
  /** Materialized views to build anew, changed or not. */
  readonly rebuild?: ReadonlySet<string>
  readonly drop?: ReadonlySet<string>
  readonly force?: boolean
  /** Also gives the views in `queries` their declared grants. A migration leaves that to its closing sync. */
  readonly withGrants?: boolean
  /** Leaves the filling to the caller, and so builds nothing aside. Plain views then keep their OIDs. */
  readonly unfilled?: boolean
  /** Views whose classes need not match their queries. */
  readonly unmapped?: ReadonlySet<string>
  /** No other sync can run now, so an absent view is tried under its real name and nothing need point at a stand-in. */
  readonly hasSyncLock?: boolean
  /** A view that reads a rebuilt one only through a function is not rebuilt for that. */
  readonly rebuildsOnlyReaders?: boolean
}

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
  /** The kind that it is to have. */
  readonly materialized: boolean
  /** The keys of the relations that its SQL is to read. */
  readonly reads: readonly string[]
  /** The keys of the views that it reads out of the SQL's sight. */
  readonly follows: readonly string[]
  /** The keys of the relations beneath the functions on a view's rows that it calls. */
  readonly boundTo?: readonly string[]
  /** To add to the search path when printed SQL is read back for it. */
  readonly operatorSchemas?: readonly string[]
}

/** Gives the key that a reference in SQL will mean once all views exist. */
export type Resolver = (...reference: Parameters<Redirection>) => string | undefined

/** A node for a statement that is no part of a plan. */
export function bareNode(
  view: Name & Pick<ViewNode, 'materialized' | 'operatorSchemas'>,
  declared?: PlacedView,
): ViewNode {
  return {
    ...named(view.schema, view.name),
    materialized: view.materialized,
    operatorSchemas: view.operatorSchemas,
    declared,
    reads: [],
    follows: [],
  }
}

export function isOrphan({ records, declared }: CurrentState, key: string): boolean {
  return records.get(key)?.managed === true && !declared.has(key)
}

/** The next step for an error that this orphan causes. */
export function pruneAdvice(orphan: Name): string {
  return `${display(orphan)} is an orphan: it is no longer declared. Drop it with prune (sync --prune, or PgViewsSubscriber.configure({ prune: true })), or clear it by name.`
}

/** What is to be built in place of those of these views that are stand-ins. */
export function standInsAmong(keys: Iterable<string>, { records, live }: CurrentState): Snapshot[] {
  return [...keys].flatMap((key) => {
    const down = records.get(key)?.down
    return down?.standIn && live.has(key) ? down : []
  })
}

/** What `PgViewsError.view` holds: the class's name, else the database's. */
export function labelOf(node: Name & { readonly declared?: PlacedView }): string {
  return node.declared?.target.name ?? display(node)
}

export function titleOf(node: Name & { readonly declared?: PlacedView }): string {
  return node.declared ? `${labelOf(node)} (${display(node)})` : display(node)
}

/** `toCome` are the keys of views that may not exist yet. */
export function resolver(
  searchPath: readonly string[],
  nameHolders: readonly NameHolder[],
  toCome: Iterable<string>,
): Resolver {
  const relations = new Set([...toCome, ...nameHolders.flatMap(({ key, isType }) => (isType ? [] : key))])
  const types = new Set([...relations, ...nameHolders.map(({ key }) => key)])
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

/** Until a view exists, only its text tells which functions it calls. One that takes a view's rows gets them from that view. */
function sourcesOfCalls(
  sql: string | undefined,
  reads: readonly string[],
  functions: readonly RowFunction[],
): string[] {
  if (sql === undefined || functions.length === 0) return []
  const called = [...usesIn(sql)].flatMap(([use, { name }]) => (use === 'called' ? name : []))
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
  const down = byKey(request.down ?? [])
  const wanted = [...current.declared.values()].filter(
    ({ key }) => request.queries?.has(key) || current.live.has(key),
  )
  const nodes = byKey(
    [...byKey<Name>([...wanted, ...current.live.values(), ...down.values()]).values()].map(
      ({ schema, name, key }): ViewNode => {
        const [declared, query, live] = [
          current.declared.get(key),
          request.queries?.get(key),
          current.live.get(key),
        ]
        const before = down.get(key)?.standIn ? down.get(key) : (live ?? down.get(key))
        const reads = query ? readsOf(query, resolve) : before!.reads
        const sql = query?.sql ?? down.get(key)?.definition
        const boundTo = [...(live?.boundTo ?? []), ...sourcesOfCalls(sql, reads, functions)].filter(
          (source) => source !== key,
        )
        return {
          schema,
          name,
          key,
          declared,
          query,
          mapped: request.unmapped?.has(key) ? [] : declared?.columns,
          live,
          down: down.get(key),
          isOrphan: isOrphan(current, key),
          materialized: (query ? declared! : before!).materialized,
          reads: [...new Set([...reads, ...boundTo])],
          boundTo,
          follows: declared?.follows ?? [],
        }
      },
    ),
  )

  const sorted = levels([...nodes.values()], ({ reads, follows }) =>
    [...reads, ...follows].flatMap((key) => nodes.get(key) ?? []),
  )
  if (!sorted.cycle) return sorted.levels
  throw cycleError(sorted.cycle)
}

function cycleError(cycle: readonly ViewNode[]): PgViewsError {
  const [first, second] = cycle as [ViewNode, ViewNode]
  if (first === second && /\bUNION\b/i.test(first.query?.sql ?? '')) {
    return new PgViewsError('DEPENDENCY_CYCLE', {
      view: labelOf(first),
      problem: `${titleOf(first)} reads its own name, as the body of a recursive view does.`,
      nextStep: `Write WITH RECURSIVE ${first.name} (its columns) AS (this query) SELECT * FROM ${first.name}. If the name means a table in another schema, qualify it.`,
    })
  }
  return new PgViewsError('DEPENDENCY_CYCLE', {
    view: labelOf(first),
    problem: `These views read each other in a cycle: ${cycle.map(titleOf).join(' -> ')}.`,
    nextStep:
      'Break the cycle in their SQL or dependencies. If a name means a table in another schema, qualify it.',
  })
}

export function nameTaken(
  node: ViewNode,
  name: string,
  holder: string,
  advice: Partial<Fault> = {},
): PgViewsError {
  return new PgViewsError('NAME_TAKEN', {
    view: labelOf(node),
    problem: `${titleOf(node)} needs the name "${name}", which belongs to ${holder}.`,
    nextStep: 'Declare another name, or rename or drop that object yourself.',
    ...advice,
  })
}

export function checkNamesAreFree(
  nodes: readonly ViewNode[],
  nameHolders: ReadonlyMap<string, NameHolder>,
): void {
  throwTogether(
    nodes.flatMap((node) => {
      const nameHolder = nameHolders.get(node.key)
      return nameHolder && !nameHolder.isView ? nameTaken(node, node.name, nameHolder.description) : []
    }),
  )
}
