import { Column, type ColumnOptions, type EntitySchemaColumnOptions, getMetadataArgsStorage } from 'typeorm'
import type { BitsInput } from './bits'
import { checkLength, invalidBits, show } from './digits'
import { declareFlagIndex } from './flag-indexes'
import { type Flags, requireFlagsClass } from './flags'
import {
  type BitColumn,
  bitColumnOf,
  bitStringTransformer,
  digitsFor,
  loadSerializing,
  transformerFor,
} from './transformer'

export interface BitStringColumnOptions extends Omit<ColumnOptions, 'type' | 'length' | 'default' | 'array'> {
  /** The width, 1 by default. With `varying` it is the limit, and there is none by default. */
  length?: number
  /** `VARBIT` instead of `BIT`. */
  varying?: boolean
  /** By default `NULL` if nullable, else all zeros if fixed, else a single `0`. */
  default?: BitsInput | null | (() => string)
}

export interface FlagsColumnOptions<Name extends string = string> extends Omit<
  BitStringColumnOptions,
  'length' | 'default'
> {
  /** By default `NULL` if nullable, else no flag. */
  default?: readonly Name[] | BitStringColumnOptions['default']
  /** Each of these flags gets a partial index. That pays for a flag that few rows have. */
  index?: readonly Name[]
}

type AnyOptions = Omit<FlagsColumnOptions, 'index'> & Pick<BitStringColumnOptions, 'length'>
type FlagFacts = Pick<BitColumn, 'flags' | 'indexed'>

/** @internal Whether a column was declared by this file, and so has a default that would hide the loss of its values. */
export function isBitStringColumn({
  transformer,
  asExpression,
}: Pick<ColumnOptions, 'transformer' | 'asExpression'>): boolean {
  return !asExpression && ![undefined, bitColumnOf(bitStringTransformer)].includes(bitColumnOf(transformer))
}

/** @internal The options of the column, of any type, that a class or its nearest ancestor has on a property. */
export function declaredColumn(target: object | null, property: string): ColumnOptions | undefined {
  if (!target) return undefined
  const own = getMetadataArgsStorage().columns.find(
    (column) => column.target === target && column.propertyName === property,
  )
  return own?.options ?? declaredColumn(Object.getPrototypeOf(target), property)
}

function defaultOf(
  column: BitColumn,
  { default: given, nullable, asExpression }: AnyOptions,
): ColumnOptions['default'] {
  // Plain digits, since TypeORM finds a change in every B'…' default that it reads back.
  if (given !== undefined)
    return given === null || typeof given === 'function' ? given : digitsFor(column, given)
  if (asExpression) return undefined
  return nullable ? null : '0'.repeat(column.varying && !column.flags ? 1 : column.length!)
}

function columnOptions(options: AnyOptions, name: string | undefined, facts?: FlagFacts): ColumnOptions {
  const { varying = false, length = varying ? undefined : 1, transformer, ...rest } = options
  const subject = name ? `Column ${name}` : 'A bit string column'
  if (length !== undefined) checkLength(length, subject, name)
  if ('array' in rest && rest.array) {
    throw invalidBits(`${subject} cannot be an array.`, 'Use one longer bit string, or a child table.', name)
  }

  const column = { name, length, varying, ...facts }
  const own = transformerFor(column)
  return {
    ...rest,
    type: varying ? 'bit varying' : 'bit',
    length,
    default: defaultOf(column, options),
    transformer: transformer ? [transformer, own].flat() : own,
  }
}

function declareColumn(prototype: object, property: string, options: AnyOptions, facts?: FlagFacts): void {
  Column(columnOptions(options, property, facts))(prototype, property)
  // With a transformer of the user's, the property may hold anything.
  if (!options.transformer) loadSerializing().serialize(prototype, property, facts?.flags)
}

/**
 * A `BIT` or `VARBIT` column that reads as `Bits`.
 *
 * @example
 * class Filter { @BitStringColumn({ length: 8 }) bitmap!: Bits }
 */
export function BitStringColumn(options: BitStringColumnOptions = {}): PropertyDecorator {
  return (prototype, property) => declareColumn(prototype, String(property), options)
}

/**
 * A `@BitStringColumn` that reads as flags, and is as wide as their class says.
 *
 * @example
 * class User { @FlagsColumn(Permissions, { index: ['banned'] }) permissions!: Permissions }
 */
export function FlagsColumn<Value extends Flags>(
  flagsClass: new () => Value,
  { index = [], ...options }: FlagsColumnOptions<Value['names'][number]> = {},
): PropertyDecorator {
  return (prototype, key) => {
    const property = String(key)
    const flags = requireFlagsClass(flagsClass, `Column ${property}`)
    const { layout } = flags
    if ('length' in options && options.length !== layout.length) {
      const problem = `Column ${property} has the length ${show(options.length)}, and its flags have ${layout.length} bits.`
      throw invalidBits(problem, 'Give the length in Flags({ … }, { length }).', property)
    }
    const indexed = [...new Set([index].flat())].map((name) => layout.positionOf(name))
    declareColumn(prototype, property, { ...options, length: layout.length }, { flags, indexed })
    for (const position of indexed) declareFlagIndex(prototype.constructor, property, position)
  }
}

/** What `@BitStringColumn` declares, as a column of an `EntitySchema`. */
export function bitStringColumn(options: BitStringColumnOptions = {}): EntitySchemaColumnOptions {
  return columnOptions(options, options.name) as EntitySchemaColumnOptions
}
