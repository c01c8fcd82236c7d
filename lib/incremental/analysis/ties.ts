// What the analysis finds: how each use of a table leads to keys, and which rows the clock can change.
import type { ValueType } from '../catalog/value-types'
import type { Bound, ClockUses } from './clock'
import type { Table } from './terms'

/** A column of a table, or an expression of its columns. */
export interface Value {
  readonly sql: string
  /** The name of the column, if it is no more than that. */
  readonly column?: string
  readonly type: ValueType
}

/** How one use of a table leads to the keys that its rows count for. It may give only some columns of the key. */
export interface Chain {
  readonly table: Table
  /** The table's values that are columns of the key. With `isStrict`, a row counts for no key where one is NULL. */
  readonly keys: readonly { readonly position: number; readonly value: Value; readonly isStrict: boolean }[]
  /** The table that gives the other columns of the key. */
  readonly next?: { readonly chain: Chain; readonly on: readonly (readonly [own: Value, other: Value])[] }
}

/** An edge of a moving window. The rows whose `side` the bound has passed since the last refresh count as changed. */
export interface Edge {
  readonly table: Table
  readonly side: Value
  readonly bound: Bound
  /** The chain of the table's use, if it has one. */
  readonly chain?: Chain
}

export interface Ties extends Omit<ClockUses, 'comparisons'> {
  readonly chains: readonly Chain[]
  /** The keys of the tables that have a use without a chain. */
  readonly untied: ReadonlySet<string>
  readonly edges: readonly Edge[]
}

/** The values of a chain's own table: first those that are columns of the key, then those that lead to the next table. */
export function firstValues({ keys, next }: Chain): Value[] {
  return [...keys.map(({ value }) => value), ...(next?.on.map(([own]) => own) ?? [])]
}

/** The positions of the key's columns that a chain gives. */
export function positionsOf(chain: Chain): number[] {
  const positions = new Set<number>()
  for (let link: Chain | undefined = chain; link; link = link.next?.chain)
    for (const { position } of link.keys) positions.add(position)
  return [...positions].sort()
}
