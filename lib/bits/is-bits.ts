import { PgViewsError } from '../errors/error'
import { BOOLEAN, checkOptions } from '../errors/option-rules'
import { Bits, type BitsInput } from './bits'
import { declaredColumn } from './column'
import { isLength, MAX_LENGTH } from './digits'
import { type Flags, isFlagsClass, requireFlagsClass } from './flags'
import { type BitColumn, bitColumnOf, digitsFor, loadSerializing } from './transformer'

interface IsBitsOptions {
  /** The width. With `varying` it is the limit. */
  readonly length?: number
  readonly varying?: boolean
  readonly flags?: new () => Flags
}

interface RuleArguments {
  value: unknown
  constraints: unknown[]
  targetName: string
  object: object
  property: string
}

/** class-validator's `ValidationOptions`. Its types may not be installed. */
interface RuleOptions {
  readonly message?: string | ((given: RuleArguments) => string)
  readonly groups?: string[]
  readonly always?: boolean
  readonly each?: boolean
  readonly context?: unknown
}

const RULES = {
  length: { expected: `a whole number from 1 to ${MAX_LENGTH}`, accepts: isLength },
  varying: BOOLEAN,
  flags: { expected: 'a class of flags', accepts: () => true },
}

/** Bundlers let a missing package pass only where its `require` stands directly in a `try`. */
function loadValidator(): { registerDecorator(options: object): void } {
  try {
    // eslint-disable-next-line @typescript-eslint/no-require-imports -- decorators are synchronous, and the package may be absent
    return require('class-validator')
  } catch (cause) {
    const problem = '@IsBits() is a rule of class-validator, which did not load.'
    throw new PgViewsError('INVALID_DECLARATION', { problem, nextStep: 'Install class-validator.', cause })
  }
}

/** Flags are never taken as digits, which could set bits that only a newer release has names for. */
function fits(column: BitColumn, value: unknown): boolean {
  const { flags } = column
  const hasForm = flags
    ? Array.isArray(value) || value instanceof flags
    : typeof value === 'string' || value instanceof Bits
  try {
    return hasForm && typeof digitsFor(column, value as BitsInput) === 'string'
  } catch {
    return false
  }
}

function expectation({ flags, length, varying }: BitColumn): string {
  if (flags) return `a list of these flags: ${flags.layout.names.join(', ')}`
  return length === undefined ? 'a bit string' : `a string of ${varying ? 'at most ' : ''}${length} bits`
}

/**
 * A rule of class-validator. It takes its width or its flags from the column on the same property, or from `options`.
 *
 * @example
 * class CreateUser { @IsBits({ flags: Permissions }) permissions!: Permissions }
 */
export function IsBits(options: IsBitsOptions = {}, ruleOptions?: RuleOptions): PropertyDecorator {
  checkOptions(options, RULES)
  return (prototype, key) => {
    const [target, property] = [prototype.constructor, String(key)]
    const { length, varying = false } = options
    const type: unknown = Reflect.getMetadata('design:type', prototype, property)
    const flags =
      'flags' in options ? requireFlagsClass(options.flags, `@IsBits() on ${property}`) : undefined
    const given = flags || length ? { flags, length, varying } : undefined
    const byType = { flags: isFlagsClass(type) ? type : undefined, varying: true }
    // The column's decorator may come later.
    const expected = (): BitColumn =>
      given ?? bitColumnOf(declaredColumn(target, property)?.transformer) ?? byType
    loadValidator().registerDecorator({
      name: 'isBits',
      target,
      propertyName: property,
      options: ruleOptions,
      validator: {
        validate: (value: unknown) => fits(expected(), value),
        defaultMessage: () =>
          `${ruleOptions?.each ? 'each value in ' : ''}$property must be ${expectation(expected())}`,
      },
    })
    loadSerializing().convertOnlyExplicitly(target, property)
    if (!ruleOptions?.each && !declaredColumn(target, property))
      loadSerializing().serialize(prototype, property, expected().flags)
  }
}
