import { type FindOperator, Raw } from 'typeorm'
import { Bits, type BitsInput } from './bits'
import { checkShift } from './digits'

/** Masks are inlined, not bound: their digits are checked, and a literal has no parameter name to collide on. */
export function bitsLiteral(input: BitsInput): string {
  return `B'${Bits.from(input).toString()}'`
}

/** Compares the masked column with a constant, which PostgreSQL does faster than searching the result for a 1. */
function masked(
  mask: BitsInput,
  operator: string,
  comparison: string,
  other?: BitsInput,
): FindOperator<Bits> {
  const condition = `${operator} ${bitsLiteral(mask)}) ${comparison} ${bitsLiteral(other ?? Bits.zeros(Bits.from(mask).length))}`
  return Raw((column) => `(${column} ${condition}`)
}

function shifted(operator: string, count: number): FindOperator<Bits> {
  checkShift(count)
  return Raw((column) => `bit_count(${column} ${operator} ${count}) > 0`)
}

/** Matches where the column has any bit of `mask` set. */
export function BitAnd(mask: BitsInput): FindOperator<Bits> {
  return masked(mask, '&', '<>')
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
  return masked(mask, '&', '=', mask)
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
