import { FindOperator, type ValueTransformer } from 'typeorm'
import { PgViewsError } from '../errors/error'
import { Bits, type BitsInput } from './bits'
import { invalidBits } from './digits'
import type { FlagSet } from './flags'

/** @internal */
export interface BitColumn {
  readonly name?: string
  /** The width, or with `varying` its limit. */
  readonly length?: number
  readonly varying: boolean
  /** The class of its values, if they are flags. */
  readonly flags?: typeof FlagSet
  /** The positions of the flags that have an index. */
  readonly indexed?: readonly number[]
}

const columns = new WeakMap<ValueTransformer, BitColumn>()

/** @internal The bit column that one of these transformers was made for. */
export function bitColumnOf(transformers: ValueTransformer | ValueTransformer[] = []): BitColumn | undefined {
  return [transformers]
    .flat()
    .map((transformer) => columns.get(transformer))
    .find(Boolean)
}

function refuse({ name }: BitColumn, problem: string, nextStep: string): PgViewsError {
  return invalidBits(name ? `Column ${name}: ${problem}` : problem, nextStep, name)
}

/** @internal Binary digits that fit the column. */
export function digitsFor(column: BitColumn, value: BitsInput | readonly string[]): string {
  let bits: Bits
  try {
    bits = column.flags ? column.flags.layout.bitsOf(value) : Bits.from(value as BitsInput)
  } catch (error) {
    throw error instanceof PgViewsError ? refuse(column, error.message, 'Nothing was sent.') : error
  }
  const { length, varying } = column
  if (length === undefined || (varying ? bits.length <= length : bits.length === length))
    return bits.toString()
  throw refuse(
    column,
    `${bits.length} bits do not fit ${varying ? 'VARBIT' : 'BIT'}(${length}).`,
    `Pass ${varying ? 'at most' : 'exactly'} ${length} bits.`,
  )
}

/** @internal Both directions accept their own output, because TypeORM transforms a reused `where` again. */
export function transformerFor(column: BitColumn): ValueTransformer {
  const transformer: ValueTransformer = {
    to(value: unknown): unknown {
      if (value === null || value === undefined || typeof value === 'function') return value

      if (!(value instanceof FindOperator)) return digitsFor(column, value as BitsInput)
      // TypeORM 0.3 hands over whole operators inside And() and in update criteria.
      value.transformValue(transformer)
      return value
    },
    from(value: BitsInput | null | undefined): unknown {
      loadSerializing()
      return value === null || value === undefined ? value : (column.flags ?? Bits).from(value)
    },
  }
  columns.set(transformer, column)
  return transformer
}

/**
 * Reads a bit string of any width as `Bits`, for a column that is declared some other way.
 *
 * @example
 * class Totals { @ViewColumn({ transformer: bitStringTransformer }) flags!: Bits }
 */
export const bitStringTransformer: ValueTransformer = transformerFor({ varying: true })

let serializing: typeof import('./serializing') | undefined

/** @internal Registers `Bits` and flags with class-transformer. That loads it, so this waits for the first bit column or value. */
export function loadSerializing(): typeof import('./serializing') {
  // eslint-disable-next-line @typescript-eslint/no-require-imports -- decorators and transformers are synchronous
  return (serializing ??= require('./serializing'))
}
