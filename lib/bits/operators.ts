import { type FindOperator, Raw } from 'typeorm'
import { Bits, type BitsInput } from './bits'
import { checkShift } from './digits'
import { isSet } from './flag-indexes'
import { type BitColumn, bitColumnOf } from './transformer'

type Joiner = 'AND' | 'OR'

/** Masks are inlined, not bound: their digits are checked, and a literal has no parameter name to collide on. */
export function bitsLiteral(input: BitsInput): string {
  return `B'${Bits.from(input).toString()}'`
}

/** The positions whose indexes a condition on this mask can use: any that it needs set, or else all of its alternatives. */
function indexedAmong(mask: Bits, joiner: Joiner, { length, indexed = [] }: BitColumn): number[] {
  const positions = length === mask.length ? indexed.filter((position) => mask.get(position)) : []
  return joiner === 'AND' || positions.length === mask.count() ? positions : []
}

/**
 * Compares the masked column with a constant, which PostgreSQL does faster than searching the result for a 1. With a
 * `joiner`, it adds the conditions of the indexes on the mask's flags, which the comparison implies.
 */
function masked(
  input: BitsInput,
  operator: string,
  comparison: string,
  { other, joiner }: { other?: BitsInput; joiner?: Joiner } = {},
): FindOperator<Bits> {
  const mask = Bits.from(input)
  const test = `${operator} ${bitsLiteral(mask)}) ${comparison} ${bitsLiteral(other ?? Bits.zeros(mask.length))}`
  let positions: readonly number[] = []
  const condition = Raw((column) => {
    const terms = positions.map((position) => isSet(column, position)).join(` ${joiner} `)
    return terms ? `((${column} ${test} AND (${terms}))` : `(${column} ${test}`
  })
  // TypeORM shows an operator its column's transformer just before it asks for the SQL.
  condition.transformValue = (transformer) => {
    const column = bitColumnOf(transformer)
    column?.flags?.layout.checkMeaning(input)
    positions = joiner && column?.indexed?.length ? indexedAmong(mask, joiner, column) : []
  }
  return condition
}

function shifted(operator: string, count: number): FindOperator<Bits> {
  checkShift(count)
  return Raw((column) => `bit_count(${column} ${operator} ${count}) > 0`)
}

/** Matches where the column has any bit of `mask` set. */
export function BitAnd(mask: BitsInput): FindOperator<Bits> {
  return masked(mask, '&', '<>', { joiner: 'OR' })
}

/** Matches where the column or `mask` has any bit set. */
export function BitOr(mask: BitsInput): FindOperator<Bits> {
  return masked(mask, '|', '<>')
}

/** Matches where the column differs from `mask` in any bit. */
export function BitXor(mask: BitsInput): FindOperator<Bits> {
  return masked(mask, '#', '<>')
}

/** Matches where the column has every bit of `mask` set. */
export function BitAll(mask: BitsInput): FindOperator<Bits> {
  return masked(mask, '&', '=', { other: mask, joiner: 'AND' })
}

/** Matches where the column has no bit of `mask` set. */
export function BitNone(mask: BitsInput): FindOperator<Bits> {
  return masked(mask, '&', '=')
}

/** Matches where any bit is still set after shifting the column left. */
export function BitShiftLeft(count: number): FindOperator<Bits> {
  return shifted('<<', count)
}

/** Matches where any bit is still set after shifting the column right. */
export function BitShiftRight(count: number): FindOperator<Bits> {
  return shifted('>>', count)
}
