// What depends on a table, a view or a column, for the command `graph`.
import { didYouMean } from '../errors/did-you-mean'
import { PgViewsError } from '../errors/error'
import { readAllRelations, readDirectReaders } from '../postgres/catalog/column-readers'
import { readViewsFrom } from '../postgres/catalog/views'
import { reachable, reversed } from '../postgres/graph'
import type { SessionOptions } from '../postgres/session/session'
import { byKey, display, displayKey, fromKey, type Name, qualified } from '../postgres/sql/name'
import { type Scope, withViewSession } from './operation/scope'
import { mappedRelations, type ViewSession } from './operation/view-session'
import { type GraphNode, nodeName, type ViewStatus } from './results'
import { viewStatuses } from './status'

type Root = Name & { readonly column?: string }

/** Every relation and column, under each name that it may be asked for by. */
async function readSpellings(session: ViewSession): Promise<Map<string, Root[]>> {
  const classNames = mappedRelations(session)
  const declared = Array.from(session.declared.values(), (view) => ({ ...view, columns: [] }))
  const spellings = new Map<string, Root[]>()
  const add = (spelling: string, root: Root): unknown =>
    spellings.get(spelling)?.push(root) ?? spellings.set(spelling, [root])
  for (const { columns, ...relation } of byKey([
    ...declared,
    ...(await readAllRelations(session.read)),
  ]).values()) {
    const { key, name } = relation
    for (const spelling of new Set([name, display(relation), classNames.get(key) ?? name])) {
      add(spelling, relation)
      for (const column of columns) add(`${spelling}.${column}`, { ...relation, column })
    }
  }
  return spellings
}

function findRoot(
  { defaultSchema }: ViewSession,
  spellings: ReadonlyMap<string, Root[]>,
  name: string,
): Root {
  const all = spellings.get(name) ?? spellings.get(name.replaceAll('"', '')) ?? []
  const [root, other] = all.length > 1 ? all.filter(({ schema }) => schema === defaultSchema) : all
  if (root && !other) return root
  throw new PgViewsError('UNKNOWN_VIEW', {
    view: name,
    problem: all[0] ? `"${name}" could mean several things.` : `There is no table, view or column "${name}".`,
    nextStep: all[0]
      ? `Add the schema, as in ${nodeName(all[0])}.`
      : didYouMean(
          name,
          spellings.keys(),
          'Name a table, a view or table.column, as the database spells it.',
        ),
  })
}

async function graphOf(
  session: ViewSession,
  statuses: readonly ViewStatus[],
  names: readonly string[],
): Promise<GraphNode[]> {
  const spellings = await readSpellings(session)
  const roots = names.map((name) => findRoot(session, spellings, name))
  const edges = new Map<string, string[]>()
  const link = (view: string, source: string): unknown =>
    edges.set(view, [...(edges.get(view) ?? []), source])

  const starts: Name[] = [...roots, ...session.declared.values()]
  for (const root of roots) {
    const direct = (await readDirectReaders(session.read, root, root.column)).map(fromKey)
    // PostgreSQL knows no columns for a view that is absent or has a stand-in, so each of its table's may count.
    const unknown = statuses.filter((view) => !view.exists || view.standIn)
    for (const view of [...direct, ...unknown.filter((one) => one.dependencies.includes(display(root)))])
      link(display(view), nodeName(root))
    starts.push(...direct)
  }
  const live = await readViewsFrom(session.read, starts)
  const nodes = new Map<string, Omit<GraphNode, 'dependencies'>>()
  for (const { schema, name, column } of roots) {
    const kind = column === undefined ? 'table' : 'column'
    nodes.set(nodeName({ schema, name, column }), { view: undefined, schema, name, column, kind })
  }
  for (const { schema, name, materialized, reads } of live) {
    const kind = materialized ? 'materialized' : 'view'
    nodes.set(display({ schema, name }), { view: undefined, schema, name, kind, handMade: true })
    for (const source of reads) link(display({ schema, name }), displayKey(source))
  }
  for (const status of statuses) {
    const { view, schema, name, kind, dependencies } = status
    const handMade = view !== undefined && !session.managed.has(qualified(status))
    nodes.set(display(status), { view, schema, name, kind, handMade })
    for (const source of dependencies) link(display(status), source)
  }

  const sourcesOf = (name: string): string[] => [...new Set(edges.get(name))]
  const shown = reachable(roots.map(nodeName), reversed(nodes.keys(), sourcesOf))
  return Array.from(shown, (name) => ({
    ...nodes.get(name)!,
    dependencies: sourcesOf(name).filter((source) => shown.has(source)),
  }))
}

/** The named tables, views and columns, and all views above them. Above the first view, columns are not told apart. */
export async function graphAbove(
  scope: Scope,
  names: readonly string[],
  options: SessionOptions,
): Promise<GraphNode[]> {
  const statuses = await viewStatuses(scope, options)
  return withViewSession(scope, options, (session) => graphOf(session, statuses, names))
}
