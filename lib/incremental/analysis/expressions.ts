// Reads the terms and the equalities out of a query's expressions.
import type { A_Expr, ColumnRef, FuncCall, Node, TypeCast } from 'libpg-query'
import { identifier } from '../../postgres/sql/name'
import { nameParts } from '../../postgres/sql/parser'
import { nodesOfType, walk } from '../../postgres/sql/tree'
import type { Printed, Span } from './printed'
import { type Describe, NO_TABLE, type Term, typeOfTerm } from './terms'

/** The columns that can be named at one level of a query, each with its term if it has one. */
export interface Namespace {
  readonly parent?: Namespace
  readonly aliases: Map<string, Columns>
  /** The columns that need no qualifier. */
  bare: Columns
}

export type Columns = readonly (readonly [name: string, term: Term | undefined])[]

export interface Reading {
  readonly printed: Printed
  readonly scope: Namespace
  readonly describe: Describe
  /** The names of aggregates, window functions and functions that give sets. */
  readonly spansRows: ReadonlySet<string>
  /** The query has a user-defined cast that may give a value for NULL. */
  readonly hasLaxCast?: boolean
}

/** The nodes that compute a value from their arguments alone. */
const ROW_WISE = new Set(
  `ColumnRef A_Const TypeCast FuncCall A_Expr CoalesceExpr CaseExpr CaseWhen BoolExpr NullTest BooleanTest MinMaxExpr
  A_Indirection A_Indices A_ArrayExpr List String Integer`.split(/\s+/),
)

/** The nodes of a constant or a bound. */
const COLUMN_FREE = new Set(
  [...ROW_WISE, 'NamedArgExpr', 'SQLValueFunction'].filter((key) => key !== 'ColumnRef'),
)

export function only(columns: Columns, name: string): Term | undefined {
  const [found, other] = columns.filter(([candidate]) => candidate === name)
  return other ? undefined : found?.[1]
}

/** PostgreSQL leaves out the qualifier only for a column of the level itself. */
function columnOf({ fields }: ColumnRef, scope: Namespace): Term | undefined {
  const [first, second, third] = nameParts(fields)
  if (third !== undefined || fields!.some((field) => 'A_Star' in field)) return undefined
  if (second === undefined) return only(scope.bare, first!)
  for (let level: Namespace | undefined = scope; level; level = level.parent)
    if (level.aliases.has(first!)) return only(level.aliases.get(first!)!, second)
  return undefined
}

/** A cast to a domain's base type, or among the integers or the texts, changes no value. */
function harmlessCast({ arg, typeName }: TypeCast, reading: Reading): Term | undefined {
  const term = termOf(arg!, reading)
  const from =
    term?.column === undefined || typeName!.typmods ? undefined : typeOfTerm(term, reading.describe)
  if (!term || !from) return undefined
  const name = nameParts(typeName!.names).map(identifier).join('.') + (typeName!.arrayBounds ? '[]' : '')
  const to = reading.describe(NO_TABLE, `NULL::${name}`)
  if (!to || to.isDomain || to.comparedAs !== from.comparedAs) return undefined
  const isHarmless =
    [from.type, from.comparedAs].includes(to.type) || ['bigint', 'text'].includes(to.comparedAs!)
  return isHarmless ? { ...term, parts: ['(', ...term.parts, `)::${name}`] } : undefined
}

/** The functions that give the time at which the transaction began. */
export const CLOCK_FUNCTIONS = ['now', 'transaction_timestamp']

/** Whether a node gives the time at which the transaction began, as `now()` and `CURRENT_DATE` do. */
export function isClock(node: Node): boolean {
  if ('SQLValueFunction' in node) return /_(CURRENT_(DATE|TIME)|LOCALTIME)/.test(node.SQLValueFunction.op!)
  return 'FuncCall' in node && CLOCK_FUNCTIONS.includes(nameParts(node.FuncCall.funcname).join('.'))
}

export function readsClock(tree: unknown): boolean {
  let isFound = false
  walk(tree, null, (_key, node) => void (isFound ||= isClock(node as Node)))
  return isFound
}

/** Whether an expression has only nodes of these types, and calls no function that spans rows. */
function isMadeOf(
  types: ReadonlySet<string>,
  expression: Node,
  { spansRows }: Pick<Reading, 'spansRows'>,
): boolean {
  let isKnown = true
  walk(expression, null, (key) => {
    isKnown &&= !/^[A-Z]/.test(key) || types.has(key)
    return isKnown ? undefined : []
  })
  const calls = isKnown ? nodesOfType<FuncCall>(expression, 'FuncCall') : []
  return isKnown && calls.every(({ funcname }) => !spansRows.has(nameParts(funcname).at(-1)!))
}

export function isBound(expression: Node, reading: Pick<Reading, 'spansRows'>): boolean {
  return isMadeOf(COLUMN_FREE, expression, reading) && readsClock(expression)
}

/** The column in an expression that only casts it, or adds or subtracts constants, and so is NULL where the column is. */
export function shiftedColumn(expression: Node, reading: Reading): ColumnRef | undefined {
  if ('ColumnRef' in expression) return expression.ColumnRef
  if ('TypeCast' in expression)
    return reading.hasLaxCast ? undefined : shiftedColumn(expression.TypeCast.arg!, reading)
  if ('FuncCall' in expression) {
    const { funcname, args } = expression.FuncCall
    return nameParts(funcname).join('.') === 'date' ? shiftedColumn(args![0]!, reading) : undefined
  }
  const { kind, name, lexpr, rexpr } = 'A_Expr' in expression ? expression.A_Expr : {}
  if (kind !== 'AEXPR_OP' || !lexpr || !['+', '-'].includes(nameParts(name).join('.'))) return undefined
  const isConstant = (operand: Node): boolean =>
    isMadeOf(COLUMN_FREE, operand, reading) && !readsClock(operand)
  const shifted = isConstant(rexpr!) ? lexpr : isConstant(lexpr) ? rexpr : undefined
  return shifted && shiftedColumn(shifted, reading)
}

/** The term of a `shiftedColumn`, as it is written. */
export function shiftedTerm(expression: Node, reading: Reading, span: Span): Term | undefined {
  const reference = shiftedColumn(expression, reading)
  const column = reference && columnOf(reference, reading.scope)
  if (!column || column.isAlike) return undefined
  // A cast that changes no value would only hide the column's index.
  if (termOf(expression, reading)) return column
  const pieces = reading.printed.pieces(expression, span)
  return (
    pieces && {
      item: column.item,
      parts: pieces.map((piece) => (typeof piece === 'string' ? piece : column.column!)),
    }
  )
}

/** The term that an expression is, if any. Without its `span` in the text, only a column or a cast of one is found. */
export function termOf(expression: Node, reading: Reading, span?: Span): Term | undefined {
  if ('ColumnRef' in expression) return columnOf(expression.ColumnRef, reading.scope)
  const cast = 'TypeCast' in expression ? harmlessCast(expression.TypeCast, reading) : undefined
  // An expression that holds the clock has another value at each refresh, so no chain can be followed through it.
  if (cast || !span || !isMadeOf(ROW_WISE, expression, reading) || readsClock(expression)) return cast

  const pieces = reading.printed
    .pieces(expression, span)
    ?.map((piece) => (typeof piece === 'string' ? piece : columnOf(piece, reading.scope)))
  const columns = (pieces ?? []).filter((piece) => typeof piece !== 'string')
  const item = columns[0]?.item
  // An outer join can make a column NULL, and an expression of that need not be NULL.
  if (!item || item.nullable || columns.some((column) => column?.item !== item || column.isAlike))
    return undefined
  return { item, parts: pieces!.flatMap((piece) => (typeof piece === 'string' ? piece : piece!.parts)) }
}

/** The schema of an operator, if that is named `=`. */
export function equalitySchema(name: A_Expr['name']): string | undefined {
  const parts = nameParts(name)
  return (parts.at(-1) ?? '=') === '=' ? (parts.at(-2) ?? 'pg_catalog') : undefined
}
