// What a refresh needs to know of an incremental view. It is saved with the view, so most refreshes analyse nothing.
import { collated } from '../../postgres/catalog/shapes'
import { identifier } from '../../postgres/sql/name'
import type { Basis, Signature } from '../catalog/signature'
import type { ValueType } from '../catalog/value-types'

/**
 * A touched key has one of these marks for each column, such as `v*`: it has a value, it is NULL, or the chain does not
 * tell, so that all its values are touched. Each pattern takes a query of its own, since only `=` can use an index.
 */
export const PATTERN = { value: 'v', null: 'n', any: '*' } as const

export interface Recipe {
  /** Goes up when a release would write another recipe for the same catalogs. */
  readonly version: number
  readonly basis: Basis
  readonly signature: Signature
  readonly columns: readonly string[]
  readonly key: readonly (ValueType & { readonly name: string })[]
  /** The keys of the logs. */
  readonly logs: readonly string[]
  /** Why the logs cannot be trusted. Every refresh then recomputes everything. */
  readonly doubt?: string
  /** How to refresh by key. Absent if there is a doubt. */
  readonly byKey?: {
    /** The query for the touched keys, and the patterns that it gives when no value is NULL. */
    readonly sql: string
    readonly patterns: readonly string[]
    /** The keys of the logs in which any row means that everything is recomputed. */
    readonly untied: readonly string[]
  }
}

export const RECIPE_VERSION = 1

/** Compares by the equality and the collation of `type`, which is that of `stored`, so that its index can be used. */
export function equals(stored: string, value: string, type: ValueType): string {
  const left = type.isDomain ? `${stored}::${type.type}` : stored
  return `${left} OPERATOR(${identifier(type.operatorSchema)}.=) ${collated(`${value}::${type.comparedAs}`, type)}`
}
