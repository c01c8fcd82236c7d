import { inspect } from 'node:util'
import { binaryDigits, checkCount, checkShift, checkWidth, invalidBits, show, toDigits } from './digits'

/** Binary (`'0010'`, `'0b0010'`), hexadecimal (`'0x2f'`), bytes, `Bits`, or flags. */
export type BitsInput = Bits | string | Uint8Array | { readonly bits: Bits }

/** An object in a request can come this far, before any validator sees it. NestJS answers such an error with its status. */
function requestedDigits(digits: unknown): string {
  try {
    return binaryDigits(digits)
  } catch (error) {
    throw Object.assign(error as Error, { status: 400, statusCode: 400 })
  }
}

/** class-transformer copies a value by calling its constructor with nothing, and then assigning its properties. */
const BLANK: PropertyDescriptor = {
  configurable: true,
  get: () => '',
  set(this: Bits, digits: unknown) {
    Object.freeze(Object.defineProperty(this, 'digits', { value: requestedDigits(digits), enumerable: true }))
  },
}

/**
 * An immutable bit string with a width. Bit 0 is the leftmost, and every operation gives what
 * PostgreSQL gives.
 *
 * @example
 * Bits.from('0x2f').and('0000 1111').toString() // '00001111'
 */
export class Bits {
  // It keeps the digits as PostgreSQL sends them, so loading a row converts nothing; arithmetic goes
  // through bigint. They are an ordinary property, so that deep equality sees them.
  private readonly digits!: string

  private constructor(digits?: string) {
    if (digits === undefined) return Object.defineProperty(this, 'digits', BLANK)
    this.digits = digits
    Object.freeze(this)
  }

  /** Reads binary or hexadecimal digits, with optional `_` and spaces between them, bytes, or flags. */
  static from(input: BitsInput): Bits {
    if (input instanceof Bits) return input
    const { bits } = (input ?? {}) as { bits?: unknown }
    return bits instanceof Bits ? bits : new Bits(binaryDigits(input))
  }

  /** `length` unset bits. */
  static zeros(length: number): Bits {
    return new Bits('0'.repeat(checkCount(length, 'length')))
  }

  /** An integer in `length` bits; a negative one in two's complement. One that does not fit is an error. */
  static fromInteger(value: number | bigint, length: number): Bits {
    checkCount(length, 'length')
    if (typeof value !== 'bigint' && !Number.isSafeInteger(value)) {
      throw invalidBits(`${show(value)} is not a safe integer.`, 'Pass a whole number or a bigint.')
    }
    const integer = BigInt(value)
    if ((integer < 0n ? BigInt.asIntN : BigInt.asUintN)(length, integer) !== integer) {
      throw invalidBits(`${value} does not fit in ${length} bits.`, 'Pass a greater length.')
    }
    return new Bits(toDigits(integer, length))
  }

  /** The width in bits. */
  get length(): number {
    return this.digits.length
  }

  /** Bitwise AND with a mask of the same width. */
  and(mask: BitsInput): Bits {
    return this.with(this.toBigInt() & this.operand(mask, 'AND'))
  }

  /** Bitwise OR with a mask of the same width. */
  or(mask: BitsInput): Bits {
    return this.with(this.toBigInt() | this.operand(mask, 'OR'))
  }

  /** Bitwise XOR with a mask of the same width. */
  xor(mask: BitsInput): Bits {
    return this.with(this.toBigInt() ^ this.operand(mask, 'XOR'))
  }

  /** Every bit flipped. */
  not(): Bits {
    return this.with(~this.toBigInt())
  }

  /** Keeps the width and fills with zeros. A negative count shifts right. */
  shiftLeft(count: number): Bits {
    if (checkShift(count) < 0) return this.shiftRight(-count)
    return new Bits(this.digits.slice(count).padEnd(this.length, '0'))
  }

  /** Keeps the width and fills with zeros. A negative count shifts left. */
  shiftRight(count: number): Bits {
    if (checkShift(count) < 0) return this.shiftLeft(-count)
    return new Bits(this.digits.slice(0, Math.max(0, this.length - count)).padStart(this.length, '0'))
  }

  /** These bits, then `other`. */
  concat(other: BitsInput): Bits {
    const { digits } = Bits.from(other)
    checkWidth(this.length + digits.length)
    return new Bits(this.digits + digits)
  }

  /** The bits from `start` up to, not including, `end`. A range outside the value is an error. */
  slice(start = 0, end = this.length): Bits {
    if (checkCount(start, 'start') <= checkCount(end, 'end') && end <= this.length) {
      return new Bits(this.digits.slice(start, end))
    }
    throw invalidBits(
      `Bits ${start} to ${end} are not a range of ${this.length} bits.`,
      `Pass 0 <= start <= end <= ${this.length}.`,
    )
  }

  /** Whether the bit at `index` is set. */
  get(index: number): boolean {
    return this.digits[this.checkIndex(index)] === '1'
  }

  /** A copy with the bit at `index` set or cleared. */
  set(index: number, on = true): Bits {
    if (typeof on !== 'boolean') throw invalidBits(`${show(on)} is not a boolean.`, 'Pass true or false.')
    return new Bits(this.digits.slice(0, this.checkIndex(index)) + Number(on) + this.digits.slice(index + 1))
  }

  /** How many bits are set. */
  count(): number {
    let ones = 0
    for (let index = 0; index < this.length; index++) ones += this.digits.charCodeAt(index) & 1
    return ones
  }

  /** Whether both the width and the bits are the same. Nothing equals `null`. */
  equals(other: BitsInput | null | undefined): boolean {
    return other !== null && other !== undefined && Bits.from(other).digits === this.digits
  }

  /** Binary digits, one for each bit. */
  toString(): string {
    return this.digits
  }

  /** Lower-case hexadecimal digits with no prefix. The width must be a multiple of 4. */
  toHex(): string {
    const count = this.units(4, 'hexadecimal digits')
    return count === 0 ? '' : this.toBigInt().toString(16).padStart(count, '0')
  }

  /** The bits as an unsigned integer. */
  toBigInt(): bigint {
    return BigInt(`0b${this.digits || 0}`)
  }

  /** The width must be a multiple of 8. */
  toBytes(): Uint8Array {
    this.units(8, 'bytes')
    return new Uint8Array(Buffer.from(this.toHex(), 'hex'))
  }

  /** Binary digits. */
  toJSON(): string {
    return this.digits
  }

  /** @internal Lets `pg` bind it as a query parameter. */
  toPostgres(): string {
    return this.digits
  }

  /** @internal */
  [inspect.custom](): string {
    return `Bits('${this.digits}')`
  }

  private with(value: bigint): Bits {
    return new Bits(toDigits(value, this.length))
  }

  private operand(input: BitsInput, operation: string): bigint {
    const mask = Bits.from(input)
    if (mask.length === this.length) return mask.toBigInt()
    throw invalidBits(
      `Cannot ${operation} ${this.length} bits with ${mask.length}.`,
      `Pass a mask of ${this.length} bits.`,
    )
  }

  private checkIndex(index: number): number {
    if (checkCount(index, 'index') < this.length) return index
    throw invalidBits(`There is no bit ${index} in ${this.length} bits.`, 'Count from 0, at the left.')
  }

  private units(size: number, unit: string): number {
    if (this.length % size === 0) return this.length / size
    throw invalidBits(
      `${this.length} bits are not a whole number of ${unit}.`,
      `Use concat() to pad them to a multiple of ${size}, on the side that you mean.`,
    )
  }
}
