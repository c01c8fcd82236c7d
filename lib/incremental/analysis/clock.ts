// How a query uses the clock. A bound is an expression of the clock and constants. Where one is compared with a table's
// column, only the rows that it has passed can give another result. Any other use can change every row.
import type { A_Expr, FuncCall, Node, ResTarget } from 'libpg-query'
import { nameParts } from '../../postgres/sql/parser'
import { branchesOf, walk } from '../../postgres/sql/tree'
import type { ValueType } from '../catalog/value-types'
import { isBound, isClock, type Reading, shiftedTerm } from './expressions'
import { ownNodes } from './outputs'
import type { Printed, Span } from './printed'
import { columnsOf, type Describe, leavesOf, NO_TABLE, sqlOf, type Term } from './terms'

export interface Bound {
  readonly sql: string
  readonly type: ValueType
}

/** A comparison of a bound with `side`, which is a column of a table, perhaps cast or shifted by a constant. */
export interface Comparison {
  readonly side: Term
  readonly bound: Bound
}

export interface ClockUses {
  readonly comparisons: readonly Comparison[]
  /** The bounds of the other uses that change seldom, such as `CURRENT_DATE`. */
  readonly rounded: readonly Bound[]
  /** The other uses that change all the time, each as the clock's function and the expression around it. */
  readonly unrounded: readonly { readonly clock: string; readonly expression: string }[]
}

const COMPARISONS = ['<', '<=', '=', '>=', '>']
const ROUNDINGS = ['date', 'date_trunc', 'date_bin']
/** The types in which PostgreSQL's own comparisons follow one order. */
const ORDERED =
  /^(date|time(stamp)? with(out)? time zone|interval|bigint|numeric|real|double precision|text)$/

function isOrdered(type: ValueType | undefined): boolean {
  return ORDERED.test(type?.comparedAs ?? '')
}

/** What a term of one column is in the tables beneath, one for each branch. Nothing if a value can have another origin. */
function inTables(term: Term, describe: Describe): Term[] | undefined {
  const { item, parts } = term
  if (!item.query) return item.table && [term]
  const found = leavesOf(item.query).map(({ outputs }) => {
    const inner = outputs[columnsOf(term)[0]!]?.shifted
    return inner && inTables(inner, describe)
  })
  if (!found.every((terms) => terms !== undefined)) return undefined
  // A set operation casts its branches to one type, and does not print that.
  const types = found.flat().map((inner) => describe(inner.item.table!, sqlOf(inner)))
  if (new Set(types.map((type) => `${type?.type} ${type?.collation}`)).size > 1) return undefined
  return found.flat().map((inner) => {
    if (term.column !== undefined && parts.length === 1) return inner
    const around = (part: string | number): Term['parts'] => (typeof part === 'string' ? [part] : inner.parts)
    return { item: inner.item, parts: parts.flatMap(around) }
  })
}

function boundOf(
  expression: Node,
  span: Span,
  { printed, describe }: Pick<Reading, 'printed' | 'describe'>,
): Bound | undefined {
  const sql = printed.pieces(expression, span)?.join('')
  const type = sql === undefined ? undefined : describe(NO_TABLE, sql)
  return isOrdered(type) ? { sql: sql!, type: type! } : undefined
}

/** The span of an expression, if it rounds a time. */
function roundingSpan(node: Node, printed: Printed): Span | undefined {
  if ('SQLValueFunction' in node)
    return node.SQLValueFunction.op === 'SVFOP_CURRENT_DATE'
      ? printed.word(node.SQLValueFunction.location)
      : undefined
  if ('FuncCall' in node)
    return ROUNDINGS.includes(nameParts(node.FuncCall.funcname).join('.'))
      ? printed.call(node.FuncCall.location)
      : undefined
  if (!('TypeCast' in node)) return undefined
  return nameParts(node.TypeCast.typeName!.names).join('.') === 'date'
    ? printed.cast(node.TypeCast.location)
    : undefined
}

/** Collects the uses of the clock while a query is modelled. */
export class ClockReader {
  private readonly comparisons: Comparison[] = []
  /** For each comparison with a bound, whether its other side led to tables in every place where its query stands. */
  private readonly isTraced = new Map<object, boolean>()

  /** Reads the comparisons in these expressions, but not those in their subqueries. */
  read(tree: unknown, reading: Reading): void {
    for (const comparison of ownNodes<A_Expr>(tree, 'A_Expr')) {
      const { kind, name, lexpr, rexpr, location } = comparison
      if (kind !== 'AEXPR_OP' || !lexpr || !COMPARISONS.includes(nameParts(name).join('.'))) continue
      const operands = [lexpr, rexpr!]
      const at = operands.findIndex((operand) => isBound(operand, reading))
      if (at < 0) continue
      const spans = reading.printed.operands(location)
      const bound = boundOf(operands[at]!, spans[at]!, reading)
      const term = shiftedTerm(operands[1 - at]!, reading, spans[1 - at]!)
      const sides = term && inTables(term, reading.describe)
      const isTraced =
        bound && sides?.every((side) => isOrdered(reading.describe(side.item.table!, sqlOf(side))))
      if (isTraced) this.comparisons.push(...sides!.map((side) => ({ side, bound })))
      this.isTraced.set(comparison, Boolean(isTraced) && this.isTraced.get(comparison) !== false)
    }
  }

  /** All uses in these definitions. Whatever was not read as a comparison is another use. */
  usesIn(definitions: Iterable<Printed>, schema: Omit<Reading, 'printed' | 'scope'>): ClockUses {
    const [rounded, unrounded]: [Bound[], ClockUses['unrounded'][number][]] = [[], []]
    for (const printed of definitions) {
      walk<(() => Span) | undefined>(printed.select, undefined, (key, fields, around) => {
        if (this.isTraced.get(fields)) return []
        const node = { [key]: fields } as Node
        const span = roundingSpan(node, printed)
        const bound = span && isBound(node, schema) && boundOf(node, span, { ...schema, printed })
        if (bound) rounded.push(bound)
        if (bound) return []
        const { location } = fields as A_Expr | FuncCall | ResTarget
        if (isClock(node)) {
          const clock = printed.text(key === 'FuncCall' ? printed.call(location) : printed.word(location))
          unrounded.push({ clock, expression: around ? printed.text(around()) : clock })
        }
        if (key === 'ResTarget') return branchesOf(fields, () => printed.target(location))
        if (key === 'A_Expr') return branchesOf(fields, around ?? (() => printed.enclosed(location)))
        return branchesOf(fields, key === 'SelectStmt' ? undefined : around)
      })
    }
    return { comparisons: this.comparisons, rounded, unrounded }
  }
}
