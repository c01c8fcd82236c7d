import { convertLast, keepAsValue } from '../serializers/class-transformer'
import { documentAs } from '../serializers/swagger'
import { Bits } from './bits'
import { FlagSet } from './flags'

export { convertOnlyExplicitly } from '../serializers/class-transformer'

// So that these values pass through class-transformer wherever they stand, and still read as digits or names in JSON.
keepAsValue(Bits, 'digits')
keepAsValue(FlagSet, 'bits')

/** Makes a property digits, or with `flags` a list of names, for class-transformer and for Swagger. */
export function serialize(prototype: object, property: string, flags?: typeof FlagSet): void {
  const toPlain = (value: unknown): unknown => (value instanceof (flags ?? Bits) ? value.toJSON() : value)
  // Anything else stays as it is, for a validator or the column to refuse.
  const toClass = (value: unknown): unknown => {
    try {
      // class-transformer has made this of an object in a request.
      if (value instanceof FlagSet && !(value.bits instanceof Bits)) return { ...value }
      if (flags) return Array.isArray(value) ? flags.from(value) : value
      return typeof value === 'string' ? Bits.from(value) : value
    } catch {
      return value
    }
  }
  convertLast(prototype.constructor, property, { toPlain, toClass })
  const schema = flags
    ? { type: 'array', items: { type: 'string', enum: flags.layout.names } }
    : { type: String }
  documentAs(prototype, property, flags ?? Bits, schema)
}
