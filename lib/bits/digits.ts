import { inspect } from 'node:util'
import { PgViewsError } from '../errors/error'

/** PostgreSQL's limit for the width of a bit column. */
export const MAX_LENGTH = 83_886_080
const MAX_SHIFT = 2 ** 31 - 1
const FORMS = "Pass binary digits such as '0010', hexadecimal ones such as '0x2f', bytes or Bits."

export function invalidBits(problem: string, nextStep: string, column?: string): PgViewsError {
  return new PgViewsError('INVALID_BITS', { problem, nextStep, column })
}

export function isLength(value: unknown): boolean {
  return Number.isInteger(value) && Number(value) >= 1 && Number(value) <= MAX_LENGTH
}

/** Refuses a width that no bit column can have. */
export function checkLength(length: unknown, subject: string, column?: string): void {
  if (isLength(length)) return
  throw invalidBits(
    `${subject} has the length ${show(length)}.`,
    `Pass a whole number from 1 to ${MAX_LENGTH}.`,
    column,
  )
}

export function show(value: unknown): string {
  return inspect(value, { maxStringLength: 80, depth: 0, breakLength: Infinity })
}

export function checkCount(count: number, role: string): number {
  if (Number.isInteger(count) && count >= 0 && count <= MAX_LENGTH) return count
  throw invalidBits(`${show(count)} is not a valid ${role}.`, `Pass a whole number from 0 to ${MAX_LENGTH}.`)
}

export function checkShift(count: number): number {
  if (Number.isInteger(count) && Math.abs(count) <= MAX_SHIFT) return count
  throw invalidBits(`${show(count)} is not a valid shift count.`, `Pass a whole number within ±${MAX_SHIFT}.`)
}

/** The low `length` bits of an integer. */
export function toDigits(value: bigint, length: number): string {
  return length === 0 ? '' : BigInt.asUintN(length, value).toString(2).padStart(length, '0')
}

/** Gives a width back, if PostgreSQL allows it. */
export function checkWidth(width: number): number {
  if (width <= MAX_LENGTH) return width
  throw invalidBits(`${width} bits are over PostgreSQL's limit.`, `Keep to ${MAX_LENGTH} bits.`)
}

/** Turns any accepted form of input into binary digits, with no prefix or separator. */
export function binaryDigits(input: unknown): string {
  if (typeof input === 'string' && /^[01]*$/.test(input)) {
    checkWidth(input.length)
    return input
  }
  if (input instanceof Uint8Array)
    return binaryDigits(checkWidth(input.length * 8) ? `0x${Buffer.from(input).toString('hex')}` : '')
  if (typeof input !== 'string') throw invalidBits(`${show(input)} is not a bit string.`, FORMS)

  const prefix = /^0[bx]/i.exec(input)?.[0].toLowerCase()
  const hexadecimal = prefix === '0x'
  const body = prefix ? input.slice(2) : input
  const wrong = (hexadecimal ? /[^\da-fA-F_ ]|^[_ ]|[_ ]$/u : /[^01_ ]|^[_ ]|[_ ]$/u).exec(body)
  if (wrong) {
    throw invalidBits(
      `${show(input)} has ${show(wrong[0])} where a ${hexadecimal ? 'hexadecimal' : 'binary'} digit belongs.`,
      FORMS,
    )
  }
  if (body === '') throw invalidBits(`${show(input)} has no digits.`, FORMS)
  const digits = body.replace(/[_ ]/g, '')
  const width = checkWidth(digits.length * (hexadecimal ? 4 : 1))
  return hexadecimal ? toDigits(BigInt(`0x${digits}`), width) : digits
}
