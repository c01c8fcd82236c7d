import { inspect } from 'node:util'
import { checkCount, checkShift, invalidBits, parseDigits } from './digits'

/** Binary (`'0010'`, `'0b0010'`), hexadecimal (`'0x2f'`), bytes, or `Bits`. */
export type BitsInput = Bits | string | Uint8Array

/**
 * An immutable bit string with a width. Bit 0 is the leftmost, and every operation gives what
 * PostgreSQL gives.
 *
 * @example
 * Bits.from('0x2f').and('0000 1111').toString() // '00001111'
 */
export class Bits {
  private constructor(
    /** The width in bits. */
    readonly length: number,
    // An ordinary property, so that deep equality sees it.
    private readonly value: bigint,
  ) {
    Object.freeze(this)
  }

  /** Reads binary or hexadecimal digits, with optional `_` and spaces between them, or bytes. */
  static from(input: BitsInput): Bits {
    if (input instanceof Bits) return input
    const { length, value } = parseDigits(input)
    return new Bits(length, value)
  }

  /** `length` unset bits. */
  static zeros(length: number): Bits {
    return new Bits(checkCount(length, 'length'), 0n)
  }

  /** An integer in `length` bits; a negative one in two's complement. One that does not fit is an error. */
  static fromInteger(value: number | bigint, length: number): Bits {
    checkCount(length, 'length')
    if (typeof value !== 'bigint' && !Number.isSafeInteger(value)) {
      throw invalidBits(`${inspect(value)} is not a safe integer.`, 'Pass a whole number or a bigint.')
    }
    const integer = BigInt(value)
    if ((integer < 0n ? BigInt.asIntN : BigInt.asUintN)(length, integer) !== integer) {
      throw invalidBits(`${value} does not fit in ${length} bits.`, 'Pass a greater length.')
    }
    return new Bits(length, BigInt.asUintN(length, integer))
  }

  /** Bitwise AND with a mask of the same width. */
  and(mask: BitsInput): Bits {
    return this.with(this.value & this.operand(mask, 'AND'))
  }

  /** Bitwise OR with a mask of the same width. */
  or(mask: BitsInput): Bits {
    return this.with(this.value | this.operand(mask, 'OR'))
  }

  /** Bitwise XOR with a mask of the same width. */
  xor(mask: BitsInput): Bits {
    return this.with(this.value ^ this.operand(mask, 'XOR'))
  }

  /** Every bit flipped. */
  not(): Bits {
    return this.with(~this.value)
  }

  /** Keeps the width and fills with zeros. A negative count shifts right. */
  shiftLeft(count: number): Bits {
    return this.shifted(checkShift(count))
  }

  /** Keeps the width and fills with zeros. A negative count shifts left. */
  shiftRight(count: number): Bits {
    return this.shifted(-checkShift(count))
  }

  /** These bits, then `other`. */
  concat(other: BitsInput): Bits {
    const tail = Bits.from(other)
    return new Bits(this.length + tail.length, (this.value << BigInt(tail.length)) | tail.value)
  }

  /** The bits from `start` up to, not including, `end`. A range outside the value is an error. */
  slice(start = 0, end = this.length): Bits {
    if (checkCount(start, 'start') > checkCount(end, 'end') || end > this.length) {
      throw invalidBits(
        `Bits ${start} to ${end} are not a range of ${this.length} bits.`,
        `Pass 0 <= start <= end <= ${this.length}.`,
      )
    }
    return new Bits(end - start, BigInt.asUintN(end - start, this.value >> BigInt(this.length - end)))
  }

  /** Whether the bit at `index` is set. */
  get(index: number): boolean {
    return (this.value & this.bitAt(index)) !== 0n
  }

  /** A copy with the bit at `index` set or cleared. */
  set(index: number, on = true): Bits {
    if (typeof on !== 'boolean') throw invalidBits(`${inspect(on)} is not a boolean.`, 'Pass true or false.')
    return this.with(on ? this.value | this.bitAt(index) : this.value & ~this.bitAt(index))
  }

  /** How many bits are set. */
  count(): number {
    const digits = this.value.toString(2)
    let ones = 0
    for (let index = 0; index < digits.length; index++) ones += digits.charCodeAt(index) & 1
    return ones
  }

  /** Whether both the width and the bits are the same. Nothing equals `null`. */
  equals(other: BitsInput | null | undefined): boolean {
    if (other === null || other === undefined) return false
    const { length, value } = Bits.from(other)
    return length === this.length && value === this.value
  }

  /** Binary digits, one for each bit. */
  toString(): string {
    return this.length === 0 ? '' : this.value.toString(2).padStart(this.length, '0')
  }

  /** Lower-case hexadecimal digits with no prefix. The width must be a multiple of 4. */
  toHex(): string {
    const digits = this.units(4, 'hexadecimal digits')
    return digits === 0 ? '' : this.value.toString(16).padStart(digits, '0')
  }

  /** The bits as an unsigned integer. */
  toBigInt(): bigint {
    return this.value
  }

  /** The width must be a multiple of 8. */
  toBytes(): Uint8Array {
    this.units(8, 'bytes')
    return new Uint8Array(Buffer.from(this.toHex(), 'hex'))
  }

  /** Binary digits. */
  toJSON(): string {
    return this.toString()
  }

  /** @internal Lets `pg` bind it as a query parameter. */
  toPostgres(): string {
    return this.toString()
  }

  /** @internal */
  [inspect.custom](): string {
    return `Bits('${this.toString()}')`
  }

  private with(value: bigint): Bits {
    return new Bits(this.length, BigInt.asUintN(this.length, value))
  }

  private shifted(left: number): Bits {
    return this.with(Math.abs(left) >= this.length ? 0n : this.value << BigInt(left))
  }

  private operand(input: BitsInput, operation: string): bigint {
    const { length, value } = Bits.from(input)
    if (length === this.length) return value
    throw invalidBits(
      `Cannot ${operation} ${this.length} bits with ${length}.`,
      `Pass a mask of ${this.length} bits.`,
    )
  }

  private bitAt(index: number): bigint {
    if (checkCount(index, 'index') < this.length) return 1n << BigInt(this.length - 1 - index)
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
