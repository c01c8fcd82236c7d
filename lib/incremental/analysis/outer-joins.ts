// An outer join makes up rows whose one side is NULL. Where a later condition drops all of those, it is an inner join.
import type { JoinExpr, Node } from 'libpg-query'
import { conjunctsOf } from '../../postgres/sql/conditions'
import { nameParts } from '../../postgres/sql/parser'
import { type Reading, shiftedColumn } from './expressions'

/** The aliases of the items whose made-up rows a condition drops. */
export type Required = ReadonlySet<string>

/** The operands for which a condition is not true if they are NULL. All of PostgreSQL's own comparisons are strict. */
function strictOperands(condition: Node): (Node | undefined)[] {
  if ('NullTest' in condition)
    return condition.NullTest.nulltesttype === 'IS_NOT_NULL' ? [condition.NullTest.arg] : []
  if (!('A_Expr' in condition)) return 'ColumnRef' in condition ? [condition] : []
  const { kind, name = [], lexpr, rexpr } = condition.A_Expr
  if (name.length > 1) return []
  return kind === 'AEXPR_OP' ? [lexpr, rexpr] : kind === 'AEXPR_OP_ANY' ? [lexpr] : []
}

export function requiredBy(
  condition: Node | undefined,
  reading: Reading,
  above: Required = new Set(),
): Required {
  const aliases = conjunctsOf(condition)
    .flatMap(strictOperands)
    .flatMap((operand) => {
      const parts = nameParts(operand && shiftedColumn(operand, reading)?.fields)
      return parts.length === 2 && parts[1] !== '*' ? parts[0]! : []
    })
  return aliases.length > 0 ? new Set([...above, ...aliases]) : above
}

/** Whether one of these aliases names an item in a part of a FROM clause. A join with an alias hides its own. */
function hasAny(aliases: Required, from: Node): boolean {
  const { alias, relname, larg, rarg } = Object.values(from)[0] as JoinExpr & { relname?: string }
  if (larg && !alias) return hasAny(aliases, rarg!) || hasAny(aliases, larg)
  return aliases.has(alias?.aliasname ?? relname ?? '')
}

export interface JoinSide {
  /** The join keeps the rows of this side that match none of the other. */
  readonly isKept: boolean
  readonly required: Required
}

/** The two sides of a join, given what the conditions above it require. */
export function sidesOf(join: JoinExpr, above: Required, reading: Reading): [JoinSide, JoinSide] {
  const { jointype, larg, rarg, quals, alias } = join
  const outer: Required = alias ? new Set() : above
  const side = (keptBy: string, other: Node): JoinSide => {
    const isKept = [keptBy, 'JOIN_FULL'].includes(jointype!) && !hasAny(outer, other)
    return { isKept, required: isKept ? outer : requiredBy(quals, reading, outer) }
  }
  return [side('JOIN_LEFT', rarg!), side('JOIN_RIGHT', larg!)]
}
