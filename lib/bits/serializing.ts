import { convertLast, keepAsValue } from '../serializers/class-transformer'
import { documentAsString } from '../serializers/swagger'
import { Bits } from './bits'

// So that `Bits` passes through class-transformer wherever it stands, and still reads as digits in JSON.
keepAsValue(Bits, 'digits')

/** What is not a bit string stays as it is, for a validator or the column to refuse. */
function toBits(value: unknown): unknown {
  try {
    return typeof value === 'string' ? Bits.from(value) : value
  } catch {
    return value
  }
}

/** Makes a `Bits` property a string for class-transformer and for Swagger. */
export function serializeAsDigits(prototype: object, property: string): void {
  const toPlain = (value: unknown): unknown => (value instanceof Bits ? value.toString() : value)
  convertLast(prototype.constructor, property, { toPlain, toClass: toBits })
  documentAsString(prototype, property, Bits)
}
