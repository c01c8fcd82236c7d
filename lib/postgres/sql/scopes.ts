import type { Alias, ColumnRef, FuncCall, Node, RangeVar } from 'libpg-query'
import { nameParts } from './parser'
import { type Branch, branchesOf, nodesOfType, walk } from './tree'

/** Something in a FROM clause, by the name that column references use. */
interface Item {
  readonly name?: string
  readonly relation?: RangeVar
}

/** The FROM clauses in sight, the innermost first. */
type FromScope = { readonly items: readonly Item[]; readonly outer?: FromScope }

function itemsOf(node: Node | undefined): Item[] {
  if (!node) return []
  const { alias } = Object.values(node)[0] as { alias?: Alias }
  if ('RangeVar' in node)
    return [{ name: alias?.aliasname ?? node.RangeVar.relname, relation: node.RangeVar }]
  if ('RangeTableSample' in node) return itemsOf(node.RangeTableSample.relation)
  if ('JoinExpr' in node && !alias) {
    const { larg, rarg, join_using_alias: using } = node.JoinExpr
    return [...itemsOf(larg), ...itemsOf(rarg), { name: using?.aliasname }]
  }
  if ('RangeFunction' in node && !alias) {
    return [{ name: nameParts(nodesOfType<FuncCall>(node, 'FuncCall')[0]?.funcname).at(-1) }]
  }
  return [{ name: alias?.aliasname }]
}

/** A subquery sees the items before it only if it is LATERAL, and a join's condition only the join's own. */
function branchesIn(node: Node | undefined, before: readonly Item[], outer: FromScope): Branch<FromScope>[] {
  if (node && 'JoinExpr' in node) {
    const { larg, rarg, quals } = node.JoinExpr
    const left = itemsOf(larg)
    return [
      ...branchesIn(larg, before, outer),
      ...branchesIn(rarg, [...before, ...left], outer),
      ['quals', quals, { items: [...left, ...itemsOf(rarg)], outer }],
    ]
  }
  const isBlind = node && 'RangeSubselect' in node && !node.RangeSubselect.lateral
  return [['item', node, isBlind ? outer : { items: before, outer }]]
}

function find(scope: FromScope | undefined, name: string | undefined): Item | undefined {
  for (; scope; scope = scope.outer) {
    const item = scope.items.find((candidate) => candidate.name === name)
    if (item) return item
  }
  return undefined
}

/**
 * For each relation in a FROM clause, the references that begin with its name: `sales.id`, `sales.*`, and a
 * bare `sales`, which is its whole row unless some column has that name.
 */
export function referencesIn(tree: unknown): Map<RangeVar, ColumnRef[]> {
  const references = new Map<RangeVar, ColumnRef[]>()
  walk<FromScope>(tree, { items: [] }, (key, node, scope) => {
    if (key === 'ColumnRef') {
      const [first, ...rest] = nameParts((node as ColumnRef).fields)
      const relation = rest.length < 2 ? find(scope, first)?.relation : undefined
      if (relation) references.get(relation)?.push(node)
      return []
    }
    if (key === 'RangeVar') references.set(node, references.get(node) ?? [])
    if (!('fromClause' in node)) return undefined

    const from = node.fromClause as Node[]
    const items = from.flatMap(itemsOf)
    for (const { relation } of items) if (relation) references.set(relation, [])
    return branchesOf(node, scope).flatMap(([field, child]): Branch<FromScope>[] => {
      if (field !== 'fromClause')
        return [[field, child, field === 'withClause' ? scope : { items, outer: scope }]]
      return from.flatMap((item, position) =>
        branchesIn(item, from.slice(0, position).flatMap(itemsOf), scope),
      )
    })
  })
  return references
}
