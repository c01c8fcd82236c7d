// The tables whose changes lead to no key, be it for want of a chain or of an index.
import { type Chain, firstValues, type Ties, type Value } from '../analysis/ties'
import type { SourceRelation } from '../catalog/sources'

/** An index that a table lacks. */
export interface Lack {
  readonly table: SourceRelation
  readonly values: readonly Value[]
  /** Without it no key can be recomputed quickly, whichever table changes. */
  readonly slowsAll?: boolean
}

/** A table whose changes recompute everything. */
export interface Untied {
  readonly table: string
  /** The key to show to people: the table's own, or for the rows of an incremental view, that view's. */
  readonly label: string
  /** The indexes that would tie the table. None if it has no chain. */
  readonly lacks: readonly Lack[]
}

/** The index that a table lacks to find its rows by any of these values. `indexed` has those that could do it. */
export function lackOf(table: SourceRelation, values: readonly Value[], indexed = table.indexed): Lack[] {
  const bare = (sql: string): string => sql.replace(/[()\s]/g, '')
  const wanted = values.map(({ sql }) => bare(sql))
  return indexed.every((firsts) => firsts.some((first) => wanted.includes(bare(first))))
    ? []
    : [{ table, values }]
}

/** The tables with no chain, or no index for it. A chain is walked from the log to the keys, and from a key to its rows. */
export function untiedAmong(tables: readonly SourceRelation[], chains: Ties['chains']): Untied[] {
  const sources = new Map(tables.map((table) => [table.key, table]))
  const towardsKey = new Map<Chain | undefined, Lack[]>()
  const lacksAfter = (chain: Chain): Lack[] => {
    const { next } = chain
    if (next && !towardsKey.has(chain)) {
      const sought = next.on.map(([, other]) => other)
      towardsKey.set(chain, [
        ...lackOf(sources.get(next.chain.table.key)!, sought),
        ...lacksAfter(next.chain),
      ])
    }
    return towardsKey.get(chain) ?? []
  }
  return tables.flatMap((table) => {
    const own = chains.filter((chain) => chain.table.key === table.key)
    const fromKey = own
      .flatMap((chain) => lackOf(table, firstValues(chain)))
      .map((lack) => ({ ...lack, slowsAll: true }))
    const lacks = [...new Set([...fromKey, ...own.flatMap(lacksAfter)])]
    if (own.length > 0 && lacks.length === 0) return []
    return { table: table.key, label: table.label, lacks }
  })
}
