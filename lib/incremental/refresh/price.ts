// A chain proves which keys have changed, but not that PostgreSQL can compute one of them cheaply. So the planner is asked.
import type { QueryResult } from 'pg'
import { literal } from '../../postgres/sql/literal'
import { inheritorsOf } from '../catalog/sources'
import { estimates, type FromItems, type RowShape } from './difference'
import type { Price } from './recipe'

/** Up to this many touched keys are recomputed one by one, unless a key is dear. */
const FEW_KEYS = 100
/** Beyond this share of all keys, recomputing them at once is faster. */
const SHARE_OF_KEYS = 0.25
/** The planner prices a look-up by index as if it went to disk, which overstates it about this many times. */
const LOOK_UP_DISCOUNT = 40
/** A key is dear if all keys cost more than `units`, and it costs more than this share of them. */
const DEAR = { units: 500, share: 1 / 20 }
/** The planner takes a table that was never analysed for this large, so its costs say nothing of smaller ones. */
const SMALL_TABLE_BYTES = 10 * 8192

export interface Priced extends RowShape {
  readonly from: FromItems
  /** The OIDs of the relations that the query reads. */
  readonly tables: readonly string[]
}

interface Estimate {
  readonly cost: number
  readonly rows: number
}

function estimateIn({ rows: [line] }: QueryResult): Estimate {
  const [, cost, rows] = /\.\.([\d.]+) rows=(\d+)/.exec(String(Object.values(line)[0]))!
  return { cost: Math.max(1, Number(cost)), rows: Number(rows) }
}

/** Prices the keys of these patterns. `execute` gives a result for each statement. */
export async function readPrice(
  execute: (statements: string[]) => Promise<QueryResult[]>,
  priced: Priced,
  patterns: readonly string[],
): Promise<Price> {
  const { from, tables } = priced
  const sizes = `SELECT coalesce(pg_catalog.json_object_agg(oid, pg_catalog.pg_relation_size(oid)), '{}')::text AS sizes
    FROM (${inheritorsOf(`${literal(tables)}::oid[]`)}) tables`
  const [sized, ...plans] = await execute([
    sizes,
    ...estimates(from, priced, patterns).map((sql) => `EXPLAIN ${sql}`),
  ])
  const bytes = Object.entries(JSON.parse(sized!.rows[0].sizes) as Record<string, number>)
  const [{ cost: all }, ...others] = plans.map(estimateIn) as [Estimate, ...Estimate[]]
  const isLarge = all > DEAR.units && bytes.some(([, size]) => size >= SMALL_TABLE_BYTES)
  const priceOf = (position: number): { limit: number; dearShare: number } => {
    const [share, keys] = [others[2 * position]!.cost / all, others[2 * position + 1]!.rows]
    if (isLarge && share > DEAR.share) return { limit: 1 / share, dearShare: share }
    return {
      limit: Math.max(FEW_KEYS, Math.min(LOOK_UP_DISCOUNT / share, SHARE_OF_KEYS * keys)),
      dearShare: 0,
    }
  }
  const prices = patterns.map((_, position) => priceOf(position))
  return {
    limits: Object.fromEntries(
      patterns.map((pattern, position) => [pattern, Math.floor(prices[position]!.limit)]),
    ),
    dearShare: Math.max(0, ...prices.map(({ dearShare }) => dearShare)) || undefined,
    // Following a row to its key takes about as long as one of the planner's units.
    backlog: Math.round(Math.max(10 * FEW_KEYS, all / 4, ...prices.map(({ limit }) => 2 * limit))),
    doubled: Object.fromEntries(bytes.map(([oid, size]) => [oid, Math.max(2 * size, SMALL_TABLE_BYTES)])),
  }
}
