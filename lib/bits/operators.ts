import { type FindOperator, Raw } from 'typeorm'
import { Bits, type BitsInput } from './bits'
import { checkShift } from './digits'
import { isSet } from './flag-indexes'
import { bitColumnOf } from './transformer'

/** The SQL condition, given the SQL for the column. */
type Condition = (column: string) => string

/** Masks are inlined, not bound: their digits are checked, and a literal has no parameter name to collide on. */
export function bitsLiteral(input: BitsInput): string {
  return `B'${Bits.from(input).toString()}'`
}

/** Compares the masked column with a constant, which PostgreSQL does faster than searching the result for a 1. */
function masked(mask: BitsInput, operator: string, comparison: string, other?: BitsInput): Condition {
  const condition = `${operator} ${bitsLiteral(mask)}) ${comparison} ${bitsLiteral(other ?? Bits.zeros(Bits.from(mask).length))}`
  return (column) => `(${column} ${condition}`
}

/**
 * Adds the conditions of the indexes on the mask's flags, which `condition` implies, so that PostgreSQL can use them.
 * TypeORM shows an operator its column's transformer just before it asks for the SQL.
 */
function withIndexes(input: BitsInput, joiner: 'AND' | 'OR', condition: Condition): FindOperator<Bits> {
  const mask = Bits.from(input)
  let positions: readonly number[] = []
  const operator = Raw((column) => {
    const terms = positions.map((position) => isSet(column, position)).join(` ${joiner} `)
    return terms ? `(${condition(column)} AND (${terms}))` : condition(column)
  })
  operator.transformValue = (transformer) => {
    const { length, indexed = [] } = bitColumnOf(transformer) ?? {}
    positions = length === mask.length ? indexed.filter((position) => mask.get(position)) : []
    if (joiner === 'OR' && positions.length > 0 && positions.length < mask.count()) positions = []
  }
  return operator
}

function shifted(operator: string, count: number): FindOperator<Bits> {
  checkShift(count)
  return Raw((column) => `bit_count(${column} ${operator} ${count}) > 0`)
}

/** Matches where the column has any bit of `mask` set. */
export function BitAnd(mask: BitsInput): FindOperator<Bits> {
  return withIndexes(mask, 'OR', masked(mask, '&', '<>'))
}

/** Matches where the column or `mask` has any bit set. */
export function BitOr(mask: BitsInput): FindOperator<Bits> {
  return Raw(masked(mask, '|', '<>'))
}

/** Matches where the column differs from `mask` in any bit. */
export function BitXor(mask: BitsInput): FindOperator<Bits> {
  return Raw(masked(mask, '#', '<>'))
}

/** Matches where the column has every bit of `mask` set. */
export function BitAll(mask: BitsInput): FindOperator<Bits> {
  return withIndexes(mask, 'AND', masked(mask, '&', '=', mask))
}

/** Matches where the column has no bit of `mask` set. */
export function BitNone(mask: BitsInput): FindOperator<Bits> {
  return Raw(masked(mask, '&', '='))
}

/** Matches where any bit is still set after shifting the column left. */
export function BitShiftLeft(count: number): FindOperator<Bits> {
  return shifted('<<', count)
}

/** Matches where any bit is still set after shifting the column right. */
export function BitShiftRight(count: number): FindOperator<Bits> {
  return shifted('>>', count)
}
