import { literal, text } from '../sql/literal'
import { type Name, qualified, type Reference } from '../sql/name'
import type { ColumnChange } from '../sql/statement'
import { keyOf, keyOfOid, NAME, oidsOf, type Reader } from './reader'
import { FIRST_USER_OID, type LiveView } from './views'

// Names come from a migration's SQL here, so these reads need the migration's search path.

/** What the rules of views depend on, their queries among them. */
const USES = `pg_rewrite r
  JOIN pg_class v ON v.oid = r.ev_class AND v.relkind IN ('v', 'm') AND v.oid >= ${FIRST_USER_OID}
  JOIN pg_depend d ON d.classid = 'pg_rewrite'::regclass AND d.objid = r.oid AND d.refclassid = 'pg_class'::regclass`

function oidsNamed(references: readonly Reference[]): string {
  return `SELECT to_regclass(name)::oid AS oid FROM unnest(${literal(references.map(qualified))}::text[]) name`
}

/**
 * The bare names of all relations that a migration cannot lock or change without meeting a view, with
 * the columns that views use. Parents, indexes and referencing tables count, as they lock the table too.
 */
export async function readWatchedNames(read: Reader): Promise<Map<string, string[]>> {
  const rows = await read<{ name: string; columns: string[] }>(`
    WITH RECURSIVE used(oid, name) AS (
      SELECT d.refobjid, a.attname FROM ${USES} LEFT JOIN pg_attribute a ON a.attrelid = d.refobjid AND a.attnum = d.refobjsubid
      UNION SELECT inhparent, name FROM used JOIN pg_inherits ON inhrelid = used.oid
    )
    SELECT c.relname AS name, array_remove(array_agg(DISTINCT watched.name), NULL) AS columns
    FROM (
      TABLE used
      UNION SELECT indexrelid, NULL FROM used JOIN pg_index ON indrelid = used.oid
      UNION SELECT conrelid, NULL FROM used JOIN pg_constraint ON confrelid = used.oid
    ) watched JOIN pg_class c USING (oid)
    GROUP BY 1`)
  return new Map(rows.map(({ name, columns }) => [name, columns]))
}

/** The tables that close when these tables or indexes are changed and these constraints dropped. */
export function readClosingTables(
  read: Reader,
  relations: readonly Reference[],
  constraints: readonly string[],
): Promise<Name[]> {
  return read(`
    WITH RECURSIVE named AS (${oidsNamed(relations)}), closing(oid) AS (
      SELECT coalesce(indrelid, oid) FROM named LEFT JOIN pg_index ON indexrelid = named.oid
      UNION SELECT confrelid FROM named JOIN pg_constraint ON conrelid = named.oid AND conname = ANY (${literal(constraints)})
      UNION SELECT inhrelid FROM closing JOIN pg_inherits ON inhparent = closing.oid
    )
    SELECT ${NAME} FROM closing JOIN pg_class c USING (oid) JOIN pg_namespace n ON n.oid = c.relnamespace
    WHERE c.relkind IN ('r', 'p') AND has_table_privilege(c.oid, 'UPDATE, DELETE, TRUNCATE')`)
}

/** The views that stop these changes to one table's columns. */
export async function readViewsOnColumns(read: Reader, changes: readonly ColumnChange[]): Promise<Name[]> {
  const stopped = changes.filter(({ change, cascades }) => change !== 'add' && !cascades)
  if (!stopped[0]) return []
  return read(`
    SELECT DISTINCT ${NAME} FROM ${USES}
      JOIN pg_attribute a ON a.attrelid = d.refobjid AND a.attnum = d.refobjsubid
      JOIN pg_class c ON c.oid = v.oid JOIN pg_namespace n ON n.oid = c.relnamespace
    WHERE d.refobjid = to_regclass(${text(qualified(stopped[0].table))})
      AND a.attname = ANY (${literal(stopped.map(({ column }) => column))})`)
}

/** The tables and views among these OIDs. */
export function readRelations(
  read: Reader,
  oids: readonly string[],
): Promise<(Name & { isTable: boolean })[]> {
  return read(`
    SELECT ${NAME}, c.relkind IN ('r', 'p') AS "isTable" FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
    WHERE c.oid = ANY (${literal(oids)}::oid[]) AND c.relkind IN ('r', 'p', 'v', 'm')`)
}

/** The enum types of these columns, or of their elements. */
export function readEnumColumns(
  read: Reader,
  table: Reference,
  columns: readonly string[],
): Promise<(Name & { column: string })[]> {
  return read(`
    SELECT n.nspname AS schema, t.typname AS name, ${keyOf('n.nspname', 't.typname')} AS key, a.attname AS column
    FROM pg_attribute a JOIN pg_type t ON a.atttypid IN (t.oid, t.typarray) JOIN pg_namespace n ON n.oid = t.typnamespace
    WHERE a.attrelid = to_regclass(${text(qualified(table))}) AND a.attname = ANY (${literal(columns)}) AND t.typtype = 'e'`)
}

/** The views that a server error's detail names, in whatever language: the server describes each view for comparison. */
export async function readViewsNamedIn(read: Reader, detail: string): Promise<Name[]> {
  const candidates = await read<Name & { description: string }>(`
    SELECT ${NAME}, description
    FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace, pg_describe_object(c.tableoid, c.oid, 0) description
    WHERE c.relkind IN ('v', 'm') AND c.oid >= ${FIRST_USER_OID} AND strpos(${text(detail)}, description) > 0
    ORDER BY length(description) DESC`)
  // "view sales" also occurs in "view sales_2024", so longer names take their text out first.
  return candidates.filter(({ description }) => {
    const named = detail.includes(description)
    detail = detail.replaceAll(description, '\n')
    return named
  })
}

/** OIDs by key, of those relations that exist. */
export async function readOids(read: Reader, names: readonly Name[]): Promise<Map<string, string>> {
  const rows = await read<{ key: string; oid: string }>(
    `SELECT ${keyOfOid('r.oid')} AS key, oid FROM (${oidsOf(names)}) r WHERE oid IS NOT NULL`,
  )
  return new Map(rows.map(({ key, oid }) => [key, oid]))
}

/** Those of these OIDs that are still a relation's. */
export async function readSurvivors(read: Reader, oids: readonly string[]): Promise<Set<string>> {
  const rows = await read<{ oid: string }>(
    `SELECT oid FROM pg_class WHERE oid = ANY (${literal(oids)}::oid[])`,
  )
  return new Set(rows.map(({ oid }) => oid))
}

/** Tables have a type of their name too. */
export async function typeExists(read: Reader, type: Reference): Promise<boolean> {
  return (await read(`SELECT WHERE to_regtype(${text(qualified(type))}) IS NOT NULL`)).length > 0
}

/** A table's column, by what survives a rename. */
export interface ColumnId {
  readonly table: string
  readonly number: number
}

/** A generated column is left out, since it has no values of its own to lose. */
export function readColumnsUsedBy(read: Reader, views: readonly LiveView[]): Promise<ColumnId[]> {
  return read(`
    SELECT DISTINCT d.refobjid AS table, d.refobjsubid AS number FROM ${USES} JOIN pg_class t ON t.oid = d.refobjid
      JOIN pg_attribute a ON a.attrelid = t.oid AND a.attnum = d.refobjsubid AND a.attgenerated = ''
    WHERE v.oid = ANY (${literal(views.map(({ oid }) => oid))}::oid[]) AND d.refobjsubid > 0 AND t.relkind IN ('r', 'p')`)
}

export interface TableColumn extends ColumnId, Name {
  readonly column: string
  readonly type: string
}

/** All columns of these tables that are not dropped. */
export function readTableColumns(read: Reader, tables: readonly string[]): Promise<TableColumn[]> {
  return read(`
    SELECT ${NAME}, c.oid AS table, a.attnum AS number, a.attname AS column, format_type(a.atttypid, a.atttypmod) AS type
    FROM pg_attribute a JOIN pg_class c ON c.oid = a.attrelid JOIN pg_namespace n ON n.oid = c.relnamespace
    WHERE a.attrelid = ANY (${literal(tables)}::oid[]) AND a.attnum > 0 AND NOT a.attisdropped`)
}
