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
  /** A release that does not know this version writes its own recipe, and recomputes everything. */
  readonly version: number
  /** The analysis that it came from. An earlier one's recipe still holds, but may tie fewer tables than a sync now would. */
  readonly analysis?: number
  readonly basis: Basis
  readonly signature: Signature
  readonly columns: readonly string[]
  readonly key: readonly (ValueType & { readonly name: string })[]
  /** The keys of the logs that a refresh empties. */
  readonly logs: readonly string[]
  /** If the query reads the clock: the key of that log, and the SQL for the present value of each bound. */
  readonly clock?: { readonly log: string; readonly values: readonly string[] }
  /** Why the logs cannot be trusted. Every refresh then recomputes everything. */
  readonly doubt?: string
  /** What to do about the doubt, if a sync cannot remove it. */
  readonly wayOut?: string
  /** How to refresh by key. Absent if there is a doubt. */
  readonly byKey?: {
    /** The query for the touched keys, and the patterns that it gives when no value is NULL. */
    readonly sql: string
    readonly patterns: readonly string[]
    /** The keys of the logs in which any row means that everything is recomputed. */
    readonly untied: readonly string[]
    /** The SQL condition under which the clock may have changed any row. */
    readonly movedAll?: string
  }
}

/** What the planner says of a view's keys. Saving it would take DDL, so each data source asks for itself. */
export interface Price {
  /** For each pattern, the most keys that are recomputed one by one. */
  readonly limits: Readonly<Record<string, number>>
  /** What a dear key costs, as a share of all keys. Absent if none is dear. */
  readonly dearShare?: number
  /** With more changed rows than this, all keys are recomputed, and no more rows are followed along their chains. */
  readonly backlog: number
  /** The size in bytes at which each table has doubled, by OID. The price is out of date then. */
  readonly doubled: Readonly<Record<string, number>>
}

export const RECIPE_VERSION = { timeless: 1, withClock: 2 } as const
export const ANALYSIS = 2

export function usableRecipe({ recipe }: { readonly recipe?: Recipe } = {}): Recipe | undefined {
  return Object.values<unknown>(RECIPE_VERSION).includes(recipe?.version) ? recipe : undefined
}

/** Compares by the equality and the collation of `type`, which is that of `stored`, so that its index can be used. */
export function equals(stored: string, value: string, type: ValueType): string {
  const left = type.isDomain ? `${stored}::${type.type}` : stored
  return `${left} OPERATOR(${identifier(type.operatorSchema)}.=) ${collated(`${value}::${type.comparedAs}`, type)}`
}
