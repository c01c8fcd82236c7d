import { byKey } from './sql/name'

/** Gives the nodes that a node points to. */
export type Edges<T> = (node: T) => Iterable<T>

/** A view, with the keys of the relations that it reads. */
type GraphView = { readonly key: string; readonly reads: readonly string[] }

/** `starts` and everything that they lead to. */
export function reachable<T>(starts: Iterable<T>, edges: Edges<T>): Set<T> {
  const found = new Set(starts)
  for (const node of found) for (const next of edges(node)) found.add(next)
  return found
}

export function reversed<T>(nodes: Iterable<T>, edges: Edges<T>): Edges<T> {
  const incoming = new Map<T, T[]>()
  for (const node of nodes) {
    for (const next of edges(node)) {
      if (!incoming.has(next)) incoming.set(next, [])
      incoming.get(next)!.push(node)
    }
  }
  return (node) => incoming.get(node) ?? []
}

/** Leads from the key of a relation to the keys of those of these views that read it. */
export function readersAmong(views: Iterable<GraphView>): Edges<string> {
  const index = byKey(views)
  return reversed(index.keys(), (key) => index.get(key)!.reads)
}

/**
 * Sorts nodes into levels, each pointing only to earlier ones. Edges to anything outside `nodes` are
 * ignored. Nodes on or above a cycle are in no level; `cycle` then walks one, and ends where it began.
 */
export function levels<T>(nodes: readonly T[], edges: Edges<T>): { levels: T[][]; cycle?: T[] } {
  const known = new Set(nodes)
  const waiting = new Map(
    nodes.map((node) => [node, new Set([...edges(node)].filter((to) => known.has(to)))]),
  )
  const above = reversed(nodes, (node) => waiting.get(node)!)
  const sorted: T[][] = []
  let level = nodes.filter((node) => waiting.get(node)!.size === 0)
  while (level.length > 0) {
    sorted.push(level)
    level = level.flatMap((done) =>
      [...above(done)].filter((node) => waiting.get(node)!.delete(done) && waiting.get(node)!.size === 0),
    )
  }

  const stuck = nodes.find((node) => waiting.get(node)!.size > 0)
  if (stuck === undefined) return { levels: sorted }
  const next = (node: T): T[] => [...waiting.get(node)!].slice(0, 1)
  const walk = [...reachable([stuck], next)]
  const start = next(walk.at(-1)!)[0]!
  return { levels: sorted, cycle: [...walk.slice(walk.indexOf(start)), start] }
}

/** Items that others read come first. Any on a cycle come last, as they were. */
export function sourcesFirst<T extends { readonly key: string }>(
  items: readonly T[],
  reads: (item: T) => readonly string[],
): T[] {
  const index = byKey(items)
  const sorted = levels(items, (item) => reads(item).flatMap((key) => index.get(key) ?? [])).levels
  return [...new Set([...sorted.flat(), ...items])]
}

/** Views come before those that they read, which is the order in which a reader locks them. */
export function topDown<View extends GraphView>(views: readonly View[]): View[] {
  return sourcesFirst(views, ({ reads }) => reads).reverse()
}
