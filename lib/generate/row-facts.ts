// What a query proves of its rows: which columns are never NULL, and which are unique together. It reads a query as
// PostgreSQL prints it under an empty search path, so a bare name is PostgreSQL's own. What it does not know proves nothing.
import type { Alias, JoinExpr, Node, ResTarget, SelectStmt, WithClause } from 'libpg-query'
import { conjunctsOf } from '../postgres/sql/conditions'
import { named, namesOf } from '../postgres/sql/name'
import { nameParts } from '../postgres/sql/parser'
import { walk } from '../postgres/sql/tree'

export interface ColumnFacts {
  readonly name: string
  readonly isNotNull: boolean
  /** `=` between two columns of the same kind is the equality by which either is unique. */
  readonly kind?: string
}

export interface RowFacts<Column = ColumnFacts> {
  readonly columns: readonly Column[]
  /** No column of a key is ever NULL. */
  readonly keys: readonly (readonly Column[])[]
}

export interface Catalog {
  factsOf(relation: string): RowFacts | undefined
  /** The names of the functions and operators that can return several rows. */
  readonly setReturning: ReadonlySet<string>
}

/** A column within one SELECT. */
interface Input extends ColumnFacts {
  readonly table?: string
  /** The keys of its own FROM item. Each decides the column's value, even where a join repeats rows. */
  decidedBy: RowFacts<Input>['keys']
}

interface Rows extends RowFacts<Input> {
  readonly notNull: ReadonlySet<Input>
  /** It is computed anew for each row of the items before it, so its keys hold only within one of those. */
  readonly isLateral?: boolean
}

type Ctes = ReadonlyMap<string, RowFacts | undefined>
type Equality = readonly [Input | 'constant' | undefined, Input | 'constant' | undefined]

const UNKNOWN: Rows = { columns: [], keys: [], notNull: new Set() }
const NEVER_NULL = ['count', 'row_number', 'rank', 'dense_rank']

export function notNullColumns(facts: RowFacts | undefined): string[] {
  return namesOf(facts?.columns.filter(({ isNotNull }) => isNotNull) ?? [])
}

function asItem(facts: RowFacts | undefined, { aliasname: table, colnames }: Alias, isLateral = false): Rows {
  if (!facts) return UNKNOWN
  const names = nameParts(colnames)
  const columns = facts.columns.map((column, at): Input => ({
    ...column,
    name: names[at] ?? column.name,
    table,
    decidedBy: [],
  }))
  const keys = facts.keys.map((key) => key.map((column) => columns[facts.columns.indexOf(column)]!))
  for (const column of isLateral ? [] : columns) column.decidedBy = keys
  return { columns, keys, isLateral, notNull: new Set(columns.filter(({ isNotNull }) => isNotNull)) }
}

/** The column that an expression is. A bare name beside a join is a column that USING has merged, and perhaps converted. */
function columnOf(node: Node | undefined, columns: readonly Input[], isLoneItem = false): Input | undefined {
  if (!node || !('ColumnRef' in node) || node.ColumnRef.fields!.some((field) => 'A_Star' in field))
    return undefined
  const parts = nameParts(node.ColumnRef.fields)
  const isMeant = ({ table, name }: Input): boolean =>
    name === parts.at(-1) && (parts.length === 1 ? isLoneItem : parts.length === 2 && table === parts[0])
  const [found, other] = columns.filter(isMeant)
  return other ? undefined : found
}

function isConstant(node: Node): boolean {
  const value = 'TypeCast' in node ? node.TypeCast.arg! : node
  return 'A_Const' in value && !value.A_Const.isnull
}

function equalitiesIn(condition: Node | undefined, columns: readonly Input[]): Equality[] {
  const sideOf = (node: Node): Equality[0] => {
    if (isConstant(node)) return 'constant'
    // PostgreSQL compares a varchar as text.
    const { names, arrayBounds } = 'TypeCast' in node ? node.TypeCast.typeName! : {}
    const asText = 'TypeCast' in node && String(nameParts(names)) === 'text' && !arrayBounds
    const column = columnOf(asText ? node.TypeCast.arg : node, columns)
    return !asText || column?.kind?.startsWith('text ') ? column : undefined
  }
  return conjunctsOf(condition).flatMap((node): Equality[] => {
    const { kind, name, lexpr, rexpr } = 'A_Expr' in node ? node.A_Expr : {}
    return kind === 'AEXPR_OP' && lexpr && String(nameParts(name)) === '='
      ? [[sideOf(lexpr), sideOf(rexpr!)]]
      : []
  })
}

/** Whether at most one row of `rows` can match a row of the other side. */
function matchesOnce(rows: Rows, equalities: readonly Equality[]): boolean {
  // Two local times can be the same moment, and a constant may be a moment.
  const fixes = (column: Input, other: Equality[0]): boolean =>
    other === 'constant'
      ? !column.kind!.startsWith('timestamp ')
      : other !== undefined && other.kind === column.kind && !rows.columns.includes(other)
  const isFixed = (column: Input): boolean =>
    column.kind !== undefined &&
    equalities.some(
      ([one, other]) => (one === column && fixes(column, other)) || (other === column && fixes(column, one)),
    )
  return rows.keys.some((key) => key.every(isFixed))
}

function joined(left: Rows, right: Rows, { jointype = 'JOIN_INNER', quals, usingClause }: JoinExpr): Rows {
  const columns = [...left.columns, ...right.columns]
  // Through USING, a name that two tables on one side have is a merged column.
  const only = (side: Rows, name: string): Input | undefined =>
    columnOf({ ColumnRef: { fields: [{ String: { sval: name } }] } }, side.columns, true)
  const equalities = [
    ...equalitiesIn(quals, columns),
    ...nameParts(usingClause).map((name): Equality => [only(left, name), only(right, name)]),
  ]
  const neverPadded = [
    ...(['JOIN_INNER', 'JOIN_LEFT'].includes(jointype) ? [[left, right] as const] : []),
    ...(['JOIN_INNER', 'JOIN_RIGHT'].includes(jointype) ? [[right, left] as const] : []),
  ]
  return {
    columns,
    keys: neverPadded.flatMap(([side, other]) =>
      !side.isLateral && matchesOnce(other, equalities) ? side.keys : [],
    ),
    notNull: new Set(neverPadded.flatMap(([side]) => [...side.notNull])),
    isLateral: left.isLateral || right.isLateral,
  }
}

function isNeverNull(node: Node, isNotNull: (node: Node) => boolean): boolean {
  if ('CoalesceExpr' in node) return node.CoalesceExpr.args!.some((one) => isNeverNull(one, isNotNull))
  if ('FuncCall' in node) return NEVER_NULL.includes(String(nameParts(node.FuncCall.funcname)))
  if ('SubLink' in node) return node.SubLink.subLinkType === 'EXISTS_SUBLINK'
  return 'NullTest' in node || isConstant(node) || isNotNull(node)
}

/** The key that a grouping gives: its columns, but for those that others among them decide. */
function groupingKey(grouped: readonly (Input | undefined)[], notNull: ReadonlySet<Input>): Input[][] {
  const isNeeded = (column: Input | undefined): boolean =>
    column?.decidedBy.find((key) => key.every((part) => grouped.includes(part)))?.includes(column) ?? true
  const key = [...new Set(grouped.filter(isNeeded))]
  return key.length > 0 && key.every((column) => column && notNull.has(column)) ? [key as Input[]] : []
}

export class Prover {
  constructor(private readonly catalog: Catalog) {}

  factsOf(select: SelectStmt, outer: Ctes = new Map()): RowFacts {
    const ctes = this.withCtes(select.withClause, outer)
    if (select.larg) {
      const [left, right] = [select.larg, select.rarg!].map((side) => this.factsOf(side, ctes).columns)
      const columns = left!.map(({ name, isNotNull }, at) => ({
        name,
        isNotNull: isNotNull && right![at]?.isNotNull === true,
      }))
      return { columns, keys: [] }
    }
    const { fromClause = [], whereClause, groupClause = [], distinctClause = [], targetList = [] } = select
    // With grouping sets, any column can be NULL.
    if (groupClause.some((node) => 'GroupingSet' in node)) return UNKNOWN
    const [first = UNKNOWN, ...others] = fromClause.map((item) => this.rowsOf(item, ctes))
    const rows = others.reduce((left, right) => joined(left, right, { quals: whereClause }), first)
    const isLoneItem = fromClause.length === 1 && !('JoinExpr' in fromClause[0]!)
    const inputOf = (node: Node | undefined): Input | undefined => columnOf(node, rows.columns, isLoneItem)
    const tested = conjunctsOf(whereClause).flatMap((node) =>
      'NullTest' in node && node.NullTest.nulltesttype === 'IS_NOT_NULL'
        ? (inputOf(node.NullTest.arg) ?? [])
        : [],
    )
    const notNull = new Set([...rows.notNull, ...tested])

    const targets = targetList.map((node) => (node as { ResTarget: ResTarget }).ResTarget)
    const inputs = targets.map(({ val }) => inputOf(val))
    const columns = targets.map(({ name, val }, at) => ({
      name: name ?? inputs[at]?.name ?? '',
      kind: inputs[at]?.kind,
      isNotNull: isNeverNull(val!, (node) => notNull.has(inputOf(node)!)),
    }))
    const distinct = distinctClause.map(inputOf)
    const keys = [
      ...rows.keys,
      ...groupingKey(groupClause.map(inputOf), notNull),
      ...groupingKey(distinct, notNull),
    ]
    const selected = keys.filter((key) => key.every((column) => inputs.includes(column)))
    const repeats = this.returnsSets([
      targetList,
      groupClause,
      distinctClause,
      select.sortClause,
      select.windowClause,
    ])
    return {
      columns,
      keys: repeats ? [] : selected.map((key) => key.map((column) => columns[inputs.indexOf(column)]!)),
    }
  }

  private withCtes(clause: WithClause | undefined, outer: Ctes): Ctes {
    const ctes = new Map(outer)
    for (const node of clause?.ctes ?? []) {
      const {
        ctename,
        ctequery,
        aliascolnames: colnames,
      } = 'CommonTableExpr' in node ? node.CommonTableExpr : {}
      const facts =
        !clause!.recursive && 'SelectStmt' in ctequery! ? this.factsOf(ctequery.SelectStmt, ctes) : undefined
      ctes.set(ctename!, asItem(facts, { colnames }))
    }
    return ctes
  }

  private rowsOf(item: Node, ctes: Ctes): Rows {
    if ('RangeVar' in item) {
      const { schemaname, relname, alias = { aliasname: relname } } = item.RangeVar
      return asItem(
        schemaname ? this.catalog.factsOf(named(schemaname, relname!).key) : ctes.get(relname!),
        alias,
      )
    }
    if ('RangeSubselect' in item) {
      const { subquery, alias = {}, lateral } = item.RangeSubselect
      return asItem(this.factsOf((subquery as { SelectStmt: SelectStmt }).SelectStmt, ctes), alias, lateral)
    }
    if (!('JoinExpr' in item) || item.JoinExpr.alias) return UNKNOWN
    const { larg, rarg } = item.JoinExpr
    return joined(this.rowsOf(larg!, ctes), this.rowsOf(rarg!, ctes), item.JoinExpr)
  }

  /** Whether these expressions may call a function that returns several rows, other than in a subquery. */
  private returnsSets(expressions: unknown): boolean {
    let found = false
    walk(expressions, null, (key, node) => {
      if (key === 'subselect') return []
      const { funcname, name } = node as { funcname?: Node[]; name?: Node[] }
      if (key === 'FuncCall' || key === 'A_Expr')
        found ||= this.catalog.setReturning.has(nameParts(funcname ?? name).at(-1)!)
    })
    return found
  }
}
