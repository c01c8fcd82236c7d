// Turns the printed definition of a view into its items and the equalities between them. Each use of a view or a CTE
// is modelled anew, as if its query stood in that place.
import type { Alias, CommonTableExpr, JoinExpr, Node, RangeVar, SelectStmt, SubLink } from 'libpg-query'
import { conjunctsOf } from '../../postgres/sql/conditions'
import { qualified } from '../../postgres/sql/name'
import { nameParts } from '../../postgres/sql/parser'
import { nodesOfType, walk } from '../../postgres/sql/tree'
import { ClockReader, type ClockUses } from './clock'
import { type Condition, equalitiesOf, type Equality } from './equalities'
import { type Columns, equalitySchema, type Namespace, only, type Reading, termOf } from './expressions'
import { type Required, requiredBy, sidesOf } from './outer-joins'
import { hasGroupingSets, isLimited, outputsOf, ownNodes } from './outputs'
import { Printed, selectOf } from './printed'
import { columnTerm, familyOf, type Item, type QueryModel, type Table, typeOfTerm } from './terms'

export interface Model {
  readonly query: QueryModel
  /** The items that are tables. A table that the query reads twice has two. */
  readonly uses: readonly Item[]
  readonly conditions: readonly Condition[]
  readonly clock: ClockUses
}

export interface Schema extends Omit<Reading, 'printed' | 'scope'> {
  /** What a name in a definition means: a table, or a plain view's definition. */
  readonly relation: (key: string) => Table | { readonly definition: string }
}

/** Ends the analysis from any depth, since views on views can multiply the items without bound. */
export class TooLarge extends Error {}
const MAX_ITEMS = 1000
/** The most nodes of expressions that are modelled, counting those of a view or a CTE once for each use. */
const MAX_NODES = 500_000

interface ModelContext extends Reading {
  /** The CTEs in sight, by name. Inside its own recursion, a CTE has no query. */
  readonly ctes: ReadonlyMap<string, (() => QueryModel) | undefined>
  /** The names of relations that have been modelled. */
  readonly seen: Set<RangeVar>
}

/** A part of a FROM clause. */
interface From {
  readonly items: readonly Item[]
  readonly columns: Columns
  /** It may have columns that are not listed, so the positions of the listed ones mean nothing. */
  readonly hasGaps?: boolean
}

function renamed({ columns, hasGaps }: From, names: readonly Node[] | undefined): Columns {
  const given = nameParts(names)
  return hasGaps && given.length > 0
    ? []
    : columns.map(([name, term], position) => [given[position] ?? name, term])
}

/** A query of which only the names of the columns are known. */
function opaque(names: readonly string[]): QueryModel {
  return { outputs: names.map((name) => ({ name, passes: false })), merges: true }
}

class Builder {
  readonly uses: Item[] = []
  readonly conditions: Equality[][] = []
  readonly clock = new ClockReader()
  readonly definitions = new Map<string, Printed>()
  private items = 0
  private nodes = 0

  constructor(private readonly schema: Schema) {}

  view(definition: string): QueryModel {
    if (!this.definitions.has(definition)) this.definitions.set(definition, new Printed(definition))
    const printed = this.definitions.get(definition)!
    const scope = { aliases: new Map(), bare: [] }
    const context = { ...this.schema, printed, scope, ctes: new Map(), seen: new Set<RangeVar>() }
    const query = this.select(printed.select, context)
    // A table in a construct that the model passes over is still read, and so must count as untied.
    for (const relation of nodesOfType<RangeVar>(printed.select, 'RangeVar'))
      if (relation.schemaname && !context.seen.has(relation)) this.relation(relation, context)
    return query
  }

  private select(select: SelectStmt, outer: ModelContext): QueryModel {
    const scope: Namespace = { parent: outer.scope, aliases: new Map(), bare: [] }
    const context = { ...this.withCtes(select, outer), scope }
    const { larg, rarg, limitCount, limitOffset, fromClause = [], whereClause } = select
    if (larg && rarg) {
      const branches = [larg, rarg].map((branch) => this.select(branch, context))
      this.expressions([select.sortClause, limitCount, limitOffset], context)
      const outputs = branches[0]!.outputs.map(({ name }) => ({ name, passes: !isLimited(select) }))
      return { outputs, branches, merges: !(select.all && select.op === 'SETOP_UNION') }
    }
    if (select.valuesLists) {
      this.expressions(select.valuesLists, context)
      const [row] = nodesOfType<{ items: Node[] }>(select.valuesLists[0], 'List')
      return opaque(row!.items.map((_, position) => `column${position + 1}`))
    }

    const required = requiredBy(whereClause, context)
    const items = fromClause.flatMap((node) => {
      const from = this.from(node, context, required)
      scope.bare = [...scope.bare, ...from.columns]
      return from.items
    })
    this.condition(whereClause, items, context)
    if (hasGroupingSets(select)) for (const item of items) item.nullable = true
    this.expressions({ ...select, withClause: null, fromClause: null, whereClause: null }, context)

    return outputsOf(select, items, context)
  }

  private withCtes({ withClause }: SelectStmt, outer: ModelContext): ModelContext {
    const all = (withClause?.ctes ?? []).map(
      (node) => (node as { CommonTableExpr: CommonTableExpr }).CommonTableExpr,
    )
    if (outer.ctes.size + all.length > MAX_ITEMS) throw new TooLarge()
    let context = outer
    const bind = (name: string, query?: () => QueryModel): ModelContext => ({
      ...context,
      ctes: new Map([...context.ctes, [name, query]]),
    })
    if (withClause?.recursive) for (const { ctename } of all) context = bind(ctename!)
    for (const { ctename, ctequery, aliascolnames } of all) {
      const [before, names] = [context, nameParts(aliascolnames)]
      const model = (): QueryModel => {
        const query = this.select(selectOf(ctequery), before)
        return {
          ...query,
          outputs: query.outputs.map((output, at) => ({ ...output, name: names[at] ?? output.name })),
        }
      }
      const isUnknown = ({ schemaname, relname }: RangeVar): boolean =>
        !schemaname && before.ctes.has(relname!) && !before.ctes.get(relname!)
      if (nodesOfType<RangeVar>(ctequery, 'RangeVar').some(isUnknown)) {
        const query = opaque(model().outputs.map(({ name }) => name))
        context = bind(ctename!, () => query)
      } else {
        context = bind(ctename!, model)
      }
    }
    return context
  }

  private item(source: Pick<Item, 'table' | 'query'>): From {
    if (++this.items > MAX_ITEMS) throw new TooLarge()
    const item = { ...source, nullable: false }
    if (item.table) this.uses.push(item)
    const columns = item.table?.columns ?? item.query?.outputs ?? []
    return {
      items: [item],
      columns: columns.map(({ name }, position) => [name, columnTerm(item, position)]),
      hasGaps: columns.length === 0,
    }
  }

  private relation(relation: RangeVar, { ctes, seen }: ModelContext): From {
    const { schemaname: schema, relname } = relation
    seen.add(relation)
    if (!schema) return this.item({ query: ctes.get(relname!)?.() })
    const found = this.schema.relation(qualified({ schema, name: relname! }))
    return this.item('columns' in found ? { table: found } : { query: this.view(found.definition) })
  }

  private from(node: Node, context: ModelContext, required: Required): From {
    const known = (from: From, alias: Alias | undefined, name = alias?.aliasname): From => {
      const columns = renamed(from, alias?.colnames)
      if (name !== undefined) context.scope.aliases.set(name, columns)
      return { ...from, columns }
    }
    if ('JoinExpr' in node) return known(this.join(node.JoinExpr, context, required), node.JoinExpr.alias)
    if ('RangeVar' in node) {
      const { alias, relname } = node.RangeVar
      return known(this.relation(node.RangeVar, context), alias, alias?.aliasname ?? relname)
    }
    if ('RangeSubselect' in node) {
      const { subquery, alias } = node.RangeSubselect
      return known(this.item({ query: this.select(selectOf(subquery), context) }), alias)
    }
    this.expressions(node, context)
    const { alias } = Object.values(node)[0] as { alias?: Alias }
    return { ...known(this.item({ query: opaque(nameParts(alias?.colnames)) }), alias), hasGaps: true }
  }

  private join(join: JoinExpr, context: ModelContext, required: Required): From {
    const { larg, rarg, quals, usingClause } = join
    const sides = sidesOf(join, required, context)
    const [left, right] = [
      this.from(larg!, context, sides[0].required),
      this.from(rarg!, context, sides[1].required),
    ]
    const [keepsLeft, keepsRight] = [sides[0].isKept, sides[1].isKept]
    const filtered = [...(keepsLeft ? [] : left.items), ...(keepsRight ? [] : right.items)]
    const shared = nameParts(usingClause)
    const pairs = shared.map((name) => [only(left.columns, name), only(right.columns, name)] as const)
    const columns = [...left.columns, ...right.columns]
    this.condition(quals, filtered, { ...context, scope: { ...context.scope, bare: columns } })
    this.conditions.push(
      pairs.flatMap(([one, other]) => equalitiesOf([one, other], filtered, context.describe)),
    )
    for (const item of [...(keepsLeft ? right.items : []), ...(keepsRight ? left.items : [])])
      item.nullable = true

    const merged = pairs.map(([one, other], position) => {
      const [type, otherType] = [one, other].map((term) => term && typeOfTerm(term, context.describe))
      const isOne =
        familyOf(type) !== undefined && familyOf(type) === familyOf(otherType) && !(keepsLeft && keepsRight)
      const isAlike =
        !type?.isExact || type.type !== otherType?.type || type.collation !== otherType.collation
      const kept = (keepsRight ? other : one)!
      return [shared[position]!, isOne ? { ...kept, isAlike: isAlike || kept.isAlike } : undefined] as const
    })
    return {
      items: [...left.items, ...right.items],
      hasGaps: left.hasGaps || right.hasGaps,
      columns: [...merged, ...columns.filter(([name]) => !shared.includes(name))],
    }
  }

  /** Records the equalities of a WHERE or an ON. `filtered` are the items whose rows count only where it holds. */
  private condition(condition: Node | undefined, filtered: readonly Item[], context: ModelContext): void {
    const equalities = conjunctsOf(condition).flatMap((node) => {
      if ('SubLink' in node && node.SubLink.subLinkType === 'ANY_SUBLINK')
        return this.membership(node.SubLink, context)
      this.expressions(node, context)
      const { kind, name, lexpr, rexpr, location } = 'A_Expr' in node ? node.A_Expr : {}
      const operator = kind === 'AEXPR_OP' && lexpr && rexpr && equalitySchema(name)
      if (!operator) return []
      const [left, right] = context.printed.operands(location)
      return equalitiesOf(
        [termOf(lexpr, context, left), termOf(rexpr, context, right)],
        filtered,
        context.describe,
        operator,
      )
    })
    this.conditions.push(equalities)
  }

  /** The equalities of an `IN` that is a whole condition, where NULL and false come to the same. */
  private membership(
    { testexpr, subselect, operName, location }: SubLink,
    context: ModelContext,
  ): Equality[] {
    this.expressions(testexpr, context)
    const { items, columns } = this.item({ query: this.select(selectOf(subselect), context) })
    const operator = equalitySchema(operName)
    const tested = 'RowExpr' in testexpr! ? (testexpr.RowExpr.args ?? []) : [testexpr!]
    if (!operator || tested.length !== columns.length) return []
    const span = tested.length === 1 ? context.printed.operands(location)[0] : undefined
    return tested.flatMap((node, at) =>
      equalitiesOf([termOf(node, context, span), columns[at]![1]], items, context.describe, operator),
    )
  }

  /** Models the subqueries in some expressions, and the comparisons with the clock. */
  private expressions(tree: unknown, context: ModelContext): void {
    walk(tree, null, (key) => (key === 'subselect' ? [] : void this.nodes++))
    if (this.nodes > MAX_NODES) throw new TooLarge()
    this.clock.read(tree, context)
    for (const { subselect } of ownNodes<SubLink>(tree, 'SubLink')) this.select(selectOf(subselect), context)
  }
}

export function modelOf(definition: string, schema: Schema): Model {
  const builder = new Builder(schema)
  const query = builder.view(definition)
  const { uses, conditions, clock, definitions } = builder
  return {
    query,
    uses,
    conditions: conditions.filter(({ length }) => length > 0),
    clock: clock.usesIn(definitions.values(), schema),
  }
}
