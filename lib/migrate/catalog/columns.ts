import { keyOfName, keyOfOid, NAME, oidsOf, RELATIONS } from '../../postgres/catalog/fragments'
import { partOrSelf } from '../../postgres/catalog/parts'
import type { Reader } from '../../postgres/catalog/reader'
import { literal, text } from '../../postgres/sql/literal'
import { type Name, qualified, type Reference } from '../../postgres/sql/name'
import { USES } from './obstacles'

/** A table's column by the table's OID and the column's number, which both survive a rename. */
export interface ColumnId {
  readonly table: string
  readonly number: number
}

export function sameColumn(one: ColumnId, other: ColumnId): boolean {
  return one.table === other.table && one.number === other.number
}

export interface UsedColumn extends ColumnId {
  /** The key of the view that uses it. */
  readonly view: string
}

/** The tables' columns that these views use. A generated column is left out, since it has no values of its own. */
export async function readColumnsUsedBy(
  read: Reader,
  views: readonly { readonly oid: string }[],
): Promise<UsedColumn[]> {
  if (views.length === 0) return []
  return read(`
    SELECT DISTINCT ${keyOfOid('given')} AS view, d.refobjid AS table, d.refobjsubid AS number
    FROM unnest(${literal(views.map(({ oid }) => oid))}::oid[]) given, ${USES} JOIN pg_class t ON t.oid = d.refobjid
      JOIN pg_attribute a ON a.attrelid = t.oid AND a.attnum = d.refobjsubid AND a.attgenerated = ''
    WHERE v.oid = ${partOrSelf('given', 'query')} AND d.refobjsubid > 0 AND t.relkind IN ('r', 'p')`)
}

export type NamedColumn = Name & { readonly column: string }

export interface TableColumn extends ColumnId, NamedColumn {
  readonly type: string
}

function readColumnsWhere(read: Reader, tableOids: string): Promise<TableColumn[]> {
  return read(`
    SELECT ${NAME}, c.oid AS table, a.attnum AS number, a.attname AS column, format_type(a.atttypid, a.atttypmod) AS type
    FROM ${RELATIONS} JOIN pg_attribute a ON a.attrelid = c.oid
    WHERE c.oid = ANY (${tableOids}) AND a.attnum > 0 AND NOT a.attisdropped`)
}

/** All columns of the tables that have, or had, these columns. */
export async function readColumnsBeside(read: Reader, columns: readonly ColumnId[]): Promise<TableColumn[]> {
  const tables = [...new Set(columns.map(({ table }) => table))]
  return tables.length > 0 ? readColumnsWhere(read, `${literal(tables)}::oid[]`) : []
}

/** The columns among these that exist. */
export async function readColumnsNamed(read: Reader, columns: readonly NamedColumn[]): Promise<ColumnId[]> {
  const all = columns.length > 0 ? await readColumnsWhere(read, `ARRAY(${oidsOf(columns)})`) : []
  return all.filter((found) =>
    columns.some(({ key, column }) => key === found.key && column === found.column),
  )
}

/**
 * The highest number of the columns that a table had at the drop of one of them. `known` is the highest from before
 * the statement. A `DO` block may add a column first, which shows in the commands that wrote the two catalog rows.
 */
export async function readLastNumberAtDrop(read: Reader, dropped: ColumnId, known: number): Promise<number> {
  const [row] = await read<{ number: number | null }>(`
    SELECT max(added.attnum) AS number FROM pg_attribute gone JOIN pg_attribute added USING (attrelid)
    WHERE attrelid = ${literal(dropped.table)} AND gone.attnum = ${literal(dropped.number)}
      AND added.attnum > ${literal(known)} AND added.cmin::text::bigint < gone.cmin::text::bigint`)
  return row!.number ?? known
}

/** The enum types of these columns, or of their elements. It needs the search path that finds the table. */
export function readEnumColumns(
  read: Reader,
  table: Reference,
  columns: readonly string[],
): Promise<NamedColumn[]> {
  return read(`
    SELECT n.nspname AS schema, t.typname AS name, ${keyOfName('n.nspname', 't.typname')} AS key, a.attname AS column
    FROM pg_attribute a JOIN pg_type t ON a.atttypid IN (t.oid, t.typarray) JOIN pg_namespace n ON n.oid = t.typnamespace
    WHERE a.attrelid = to_regclass(${text(qualified(table))}) AND a.attname = ANY (${literal(columns)}) AND t.typtype = 'e'`)
}
