// What PostgreSQL knows of how many rows of a table share a value.
import { jsonList, RELATIONS } from '../../postgres/catalog/fragments'
import type { Reader } from '../../postgres/catalog/reader'
import { literal } from '../../postgres/sql/literal'

export interface TableStatistics {
  readonly oid: string
  readonly rows: number
  /** The columns of each unique index. */
  readonly unique: readonly { readonly columns: readonly string[] }[]
  /** As in `pg_stats`, a negative `distinct` is a share of the rows. */
  readonly columns: readonly { readonly name: string; readonly distinct: number }[]
}

export function readStatistics(read: Reader, oids: readonly string[]): Promise<TableStatistics[]> {
  return read(`
    SELECT c.oid, greatest(c.reltuples, 0) AS rows,
      ${jsonList(`SELECT ARRAY(SELECT attname FROM pg_attribute WHERE attrelid = c.oid AND attnum = ANY (indkey[0:indnkeyatts - 1])) AS columns
        FROM pg_index WHERE indrelid = c.oid AND indisunique AND indisvalid AND indexprs IS NULL AND indpred IS NULL`)} AS unique,
      ${jsonList(`SELECT attname AS name, n_distinct AS distinct FROM pg_stats
        WHERE schemaname = n.nspname AND tablename = c.relname AND n_distinct <> 0`)} AS columns
    FROM ${RELATIONS} WHERE c.oid = ANY (${literal(oids)}::oid[])`)
}

/** Without statistics, the planner takes a column to have this many values, and a table about this many rows. */
const GUESS = { distinct: 200, rows: 2000 }

/** How many rows agree in these columns, as a power of two, so that a small difference decides nothing. */
export function rowsSharing(names: readonly string[], { rows, unique, columns }: TableStatistics): number {
  if (unique.some((index) => index.columns.every((name) => names.includes(name)))) return 1
  const known = columns
    .filter(({ name }) => names.includes(name))
    .map(({ distinct }) => (distinct < 0 ? -1 : rows) / distinct)
  const fewest = known.length > 0 ? Math.min(...known) : Math.max(rows, GUESS.rows) / GUESS.distinct
  return 2 ** Math.round(Math.log2(Math.max(1, fewest)))
}
