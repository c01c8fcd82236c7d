// A view reads its tables with its owner's rights, and so under the policies for its owner, if any apply at all. A view
// with `security_invoker` reads as whoever runs the query, which for a materialized view is its owner again.
import { titleOf } from '../../declare/view-errors'
import { readAccess } from '../../postgres/catalog/access'
import { readDefaultReaders, readPolicyLimits, readSecuredTables } from '../../postgres/catalog/row-security'
import { readViewsFrom } from '../../postgres/catalog/views'
import { displayKey, fromKey } from '../../postgres/sql/name'
import type { ViewSession } from '../operation/view-session'
import type { ViewNode } from '../plan/view-node'
import { mergeOptions, parseOptions } from '../plan/view-options'

/** A view as it is to be. */
interface Source {
  readonly owner: string
  readonly materialized: boolean
  readonly isInvoker: boolean
  /** Its class says `securityInvoker: false`. */
  readonly isMeant: boolean
  readonly reads: readonly string[]
}

/** One way in which a view comes to the rows of a table with row-level security. */
interface Route {
  readonly table: string
  /** The role whose policies apply. */
  readonly role: string
  /** The key of the materialized view that keeps the rows on the way, if there is one. */
  readonly keptBy?: string
}

/** These views and all beneath them, by key. */
async function readSources(session: ViewSession, nodes: readonly ViewNode[]): Promise<Map<string, Source>> {
  const sources = new Map<string, Source>()
  const asked = new Set<string>()
  for (let views: readonly Pick<ViewNode, 'key' | 'materialized' | 'reads' | 'live' | 'down'>[] = nodes; ;) {
    for (const { key, materialized, reads, live, down } of views) {
      const declared = session.managed.get(key)?.options
      sources.set(key, {
        materialized,
        reads,
        owner: (live ?? down)?.owner ?? session.environment.user,
        isInvoker: 'security_invoker' in mergeOptions(parseOptions((live ?? down)?.options), declared),
        isMeant: declared?.security_invoker === null,
      })
    }
    const unknown = views.flatMap(({ reads }) => reads).filter((key) => !sources.has(key) && !asked.has(key))
    if (unknown.length === 0) return sources
    for (const key of unknown) asked.add(key)
    const found = await readViewsFrom(session.read, [...new Set(unknown)].map(fromKey))
    views = found.flatMap((live) => (asked.has(live.key) && !sources.has(live.key) ? { ...live, live } : []))
  }
}

/** The routes from a view that do not depend on who reads it. */
function routesFrom(
  start: string,
  sources: ReadonlyMap<string, Source>,
  secured: ReadonlySet<string>,
): Route[] {
  const routes: Route[] = []
  const seen = new Set<string>()
  const follow = (key: string, keptAbove?: string): void => {
    const source = sources.get(key)
    if (!source || source.isMeant || seen.has(key + keptAbove)) return
    seen.add(key + keptAbove)
    const keptBy = source.materialized ? key : keptAbove
    const role = source.isInvoker ? keptBy && sources.get(keptBy)!.owner : source.owner
    for (const read of source.reads) {
      if (role && secured.has(read)) routes.push({ table: read, role, keptBy })
      else follow(read, keptBy)
    }
  }
  follow(start)
  return routes
}

/** The roles other than its owner that may read each view, once it has its declared grants. `null` is PUBLIC. */
async function readReaders(
  session: ViewSession,
  nodes: readonly ViewNode[],
): Promise<Map<ViewNode, (string | null)[]>> {
  const [access, defaults] = [await readAccess(session.read, nodes), await readDefaultReaders(session.read)]
  const readersOf = ({ key, schema, declared, down }: ViewNode): (string | null)[] => {
    const { owner = session.environment.user, grants } = access.get(key) ?? down ?? {}
    const present =
      grants?.filter(({ privilege }) => privilege === 'SELECT').map(({ grantee }) => grantee) ??
      defaults.filter((one) => (one.schema ?? schema) === schema).map(({ role }) => role)
    const mayRead = (role: string | null): boolean =>
      role !== owner && (declared!.grants.get(role)?.some((one) => ['SELECT', 'ALL'].includes(one)) ?? true)
    return [...new Set([...present, ...declared!.grants.keys()])].filter(mayRead)
  }
  return new Map(nodes.map((node) => [node, readersOf(node)]))
}

const MEANT = 'If this is meant, declare securityInvoker: false.'

function showsTooMuch(node: ViewNode, { table, keptBy }: Route, roles: readonly (string | null)[]): string {
  const cure = keptBy
    ? 'A materialized view has no policies, so revoke that right, and grant it on a plain view that filters its rows.'
    : 'Declare securityInvoker: true on it and on the views beneath it, and let those roles read the table.'
  const readers = roles.map((role) => role ?? 'PUBLIC').join(', ')
  return `${titleOf(node)} shows ${readers} the rows of ${displayKey(table)} past its row-level security. ${cure} ${MEANT}`
}

function holdsTooLittle(node: ViewNode, { table, role }: Route): string {
  const cure = `Give ${role} a policy with USING (true) on that table, or BYPASSRLS.`
  return `${titleOf(node)} is filled only with the rows of ${displayKey(table)} that row-level security shows to ${role}. ${cure} ${MEANT}`
}

/** The warnings for the declared views among these. Without row-level security in the database, it takes one query. */
export async function rowSecurityWarnings(session: ViewSession, all: readonly ViewNode[]): Promise<string[]> {
  const secured = await readSecuredTables(session.readPlain)
  if (secured.size === 0) return []
  const sources = await readSources(session, all)
  const routes = new Map(all.map((node) => [node, node.query ? routesFrom(node.key, sources, secured) : []]))
  const nodes = all.filter((node) => routes.get(node)!.length > 0)
  if (nodes.length === 0) return []

  const readers = await readReaders(session, nodes)
  const everyRoute = [...routes.values()].flat()
  const tables = [...new Set(everyRoute.map(({ table }) => table))].map(fromKey)
  const roles = new Set([...everyRoute.map(({ role }) => role), ...[...readers.values()].flat()])
  const limitOf = await readPolicyLimits(session.read, tables, [...roles])
  const warningsOf = (node: ViewNode, route: Route): string[] => {
    const applied = limitOf(route.table, route.role)
    // The same policies still go by the reader, be it by a setting or by current_user, unless the rows were kept.
    const passed = readers.get(node)!.filter((reader) => {
      const limit = limitOf(route.table, reader)
      return limit !== undefined && (limit !== applied || route.keptBy)
    })
    return [
      ...(passed.length > 0 ? [showsTooMuch(node, route, passed)] : []),
      ...(route.keptBy === node.key && applied !== undefined ? [holdsTooLittle(node, route)] : []),
    ]
  }
  return [...new Set(nodes.flatMap((node) => routes.get(node)!.flatMap((route) => warningsOf(node, route))))]
}
