import { Column, type ColumnOptions, type EntitySchemaColumnOptions } from 'typeorm'
import type { BitsInput } from './bits'
import { invalidBits, MAX_LENGTH, show } from './digits'
import { digitsFor, loadSerializing, transformerFor } from './transformer'

export interface BitStringColumnOptions extends Omit<ColumnOptions, 'type' | 'length' | 'default' | 'array'> {
  /** The width, 1 by default. With `varying` it is the limit, and there is none by default. */
  length?: number
  /** `VARBIT` instead of `BIT`. */
  varying?: boolean
  /** By default `NULL` if nullable, else all zeros if fixed, else a single `0`. */
  default?: BitsInput | null | (() => string)
}

const ownTransformers = new WeakSet<object>()

/** @internal Whether a column was declared by this file, which gives it a default. */
export function isBitStringColumn({ transformer = [] }: Pick<ColumnOptions, 'transformer'>): boolean {
  return [transformer].flat().some((one) => ownTransformers.has(one))
}

function columnOptions(options: BitStringColumnOptions, name: string | undefined): ColumnOptions {
  const { varying = false, length = varying ? undefined : 1, default: given, transformer, ...rest } = options
  const subject = name ? `Column ${name}` : 'A bit string column'
  if (length !== undefined && !(Number.isInteger(length) && length >= 1 && length <= MAX_LENGTH)) {
    throw invalidBits(
      `${subject} has the length ${show(length)}.`,
      `Pass a whole number from 1 to ${MAX_LENGTH}.`,
      name,
    )
  }
  if ('array' in rest && rest.array) {
    throw invalidBits(`${subject} cannot be an array.`, 'Use one longer bit string, or a child table.', name)
  }

  const column = { name, length, varying }
  const value = given !== undefined ? given : rest.nullable ? null : '0'.repeat(varying ? 1 : length!)
  const own = transformerFor(column)
  ownTransformers.add(own)
  return {
    ...rest,
    type: varying ? 'bit varying' : 'bit',
    length,
    // Plain digits, since TypeORM finds a change in every B'…' default that it reads back.
    default: value === null || typeof value === 'function' ? value : digitsFor(column, value),
    transformer: transformer ? [transformer, own].flat() : own,
  }
}

/**
 * A `BIT` or `VARBIT` column that reads as `Bits`.
 *
 * @example
 * class Filter { @BitStringColumn({ length: 8 }) bitmap!: Bits }
 */
export function BitStringColumn(options: BitStringColumnOptions = {}): PropertyDecorator {
  return (prototype, property) => {
    Column(columnOptions(options, String(property)))(prototype, property)
    // With a transformer of the user's, the property may hold anything.
    if (!options.transformer) loadSerializing().serializeAsDigits(prototype, String(property))
  }
}

/** What `@BitStringColumn` declares, as a column of an `EntitySchema`. */
export function bitStringColumn(options: BitStringColumnOptions = {}): EntitySchemaColumnOptions {
  return columnOptions(options, options.name) as EntitySchemaColumnOptions
}
