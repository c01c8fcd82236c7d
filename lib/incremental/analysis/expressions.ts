// Reads the terms and the equalities out of a query's expressions.
import type { A_Expr, ColumnRef, FuncCall, Node, TypeCast } from 'libpg-query'
import { identifier } from '../../postgres/sql/name'
import { nameParts } from '../../postgres/sql/parser'
import { nodesOfType, walk } from '../../postgres/sql/tree'
import type { Printed, Span } from './printed'
import { type Describe, type Term, typeOfTerm } from './terms'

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
}

/** The nodes that compute a value from their arguments alone. */
const ROW_WISE = new Set(
  `ColumnRef A_Const TypeCast FuncCall A_Expr CoalesceExpr CaseExpr CaseWhen BoolExpr NullTest BooleanTest MinMaxExpr
  A_Indirection A_Indices A_ArrayExpr List String Integer`.split(/\s+/),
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
  const to = reading.describe({ key: '', columns: [] }, `NULL::${name}`)
  if (!to || to.isDomain || to.comparedAs !== from.comparedAs) return undefined
  const isHarmless =
    [from.type, from.comparedAs].includes(to.type) || ['bigint', 'text'].includes(to.comparedAs!)
  return isHarmless ? { ...term, parts: ['(', ...term.parts, `)::${name}`] } : undefined
}

function isRowWise(expression: Node, { spansRows }: Reading): boolean {
  let isKnown = true
  walk(expression, null, (key) => void (isKnown &&= !/^[A-Z]/.test(key) || ROW_WISE.has(key)))
  const calls = nodesOfType<FuncCall>(expression, 'FuncCall')
  return isKnown && calls.every(({ funcname }) => !spansRows.has(nameParts(funcname).at(-1)!))
}

/** The term that an expression is, if any. Without its `span` in the text, only a column or a cast of one is found. */
export function termOf(expression: Node, reading: Reading, span?: Span): Term | undefined {
  if ('ColumnRef' in expression) return columnOf(expression.ColumnRef, reading.scope)
  const cast = 'TypeCast' in expression ? harmlessCast(expression.TypeCast, reading) : undefined
  if (cast || !span || !isRowWise(expression, reading)) return cast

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

export function conjunctsOf(condition: Node | undefined): Node[] {
  if (!condition) return []
  const isAnd = 'BoolExpr' in condition && condition.BoolExpr.boolop === 'AND_EXPR'
  return isAnd ? condition.BoolExpr.args!.flatMap(conjunctsOf) : [condition]
}

/** The schema of an operator, if that is named `=`. */
export function equalitySchema(name: A_Expr['name']): string | undefined {
  const parts = nameParts(name)
  return (parts.at(-1) ?? '=') === '=' ? (parts.at(-2) ?? 'pg_catalog') : undefined
}
