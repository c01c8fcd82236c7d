import type { DatabaseError } from 'pg'
import { FIRST_USER_OID, NAME, RELATIONS } from '../../postgres/catalog/fragments'
import { namesPart, PART_NAMES, readPartsNamed, readViewsOfParts } from '../../postgres/catalog/parts'
import type { Reader } from '../../postgres/catalog/reader'
import { literal, text } from '../../postgres/sql/literal'
import { byKey, fromKey, keysOf, type Name, qualified, type Reference } from '../../postgres/sql/name'
import type { ColumnChange } from '../watch/effects'

// Names come from a migration's SQL here, so these reads need the migration's search path.

/** SQL that joins each view `v` to the relations `d` that its rules depend on. Its query is one of those rules. */
export const USES = `pg_rewrite r
  JOIN pg_class v ON v.oid = r.ev_class AND v.relkind IN ('v', 'm') AND v.oid >= ${FIRST_USER_OID}
  JOIN pg_depend d ON d.classid = 'pg_rewrite'::regclass AND d.objid = r.oid AND d.objid >= ${FIRST_USER_OID}
    AND d.refclassid = 'pg_class'::regclass`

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

/** The tables that get closed to readers when these tables or indexes are altered, and these constraints dropped. */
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
  const views = await read<Name>(`
    SELECT DISTINCT ${NAME} FROM ${USES}
      JOIN pg_attribute a ON a.attrelid = d.refobjid AND a.attnum = d.refobjsubid
      JOIN pg_class c ON c.oid = v.oid JOIN pg_namespace n ON n.oid = c.relnamespace
    WHERE d.refobjid = to_regclass(${text(qualified(stopped[0].table))})
      AND a.attname = ANY (${literal(stopped.map(({ column }) => column))})`)
  const viewOf = await readViewsOfParts(read, keysOf(views))
  return views.map(({ key }) => fromKey(viewOf(key)))
}

/** Whether a materialized view has a column of a row type. Then it can stop a change to a column that it does not name. */
export async function anyHoldsWholeRows(read: Reader): Promise<boolean> {
  const rows = await read(`
    SELECT FROM pg_class c JOIN pg_attribute a ON a.attrelid = c.oid AND a.atttypid >= ${FIRST_USER_OID}
      JOIN pg_type t ON t.oid = a.atttypid LEFT JOIN pg_type element ON element.oid = t.typelem
    WHERE (c.relkind = 'm' OR ${namesPart('c.relname', 'rows')}) AND 'C' IN (t.typcategory, element.typcategory) LIMIT 1`)
  return rows.length > 0
}

/** The views that a server error blames, in whatever language: the server describes each for comparison. */
export async function readObstacles(read: Reader, { message, detail = '' }: DatabaseError): Promise<Name[]> {
  const candidates = await read<Name & { description: string; holdsRow: boolean }>(`
    SELECT * FROM (
      SELECT ${NAME}, pg_describe_object(c.tableoid, part, 0) AS description, EXISTS (
        SELECT FROM pg_attribute WHERE attrelid = c.oid AND atttypid >= ${FIRST_USER_OID}
          AND strpos(${text(message)}, c.relname || '.' || attname) > 0
      ) AS "holdsRow"
      FROM ${RELATIONS},
        unnest(c.oid || ARRAY(SELECT indexrelid FROM pg_index WHERE indrelid = c.oid)) part
      WHERE c.relkind IN ('v', 'm') AND c.oid >= ${FIRST_USER_OID} AND c.relpersistence <> 't'
    ) parts WHERE "holdsRow" OR strpos(${text(detail)}, description) > 0
    ORDER BY length(description) DESC`)

  let rest = `${detail}\n`
  const blamed = candidates.filter(({ description, holdsRow }) => {
    // A line reads "A depends on B", and only A is in the way.
    const dependents = rest.replaceAll(`${description}\n`, '\n')
    // "view sales" also occurs in "view sales_2024", so longer names take their text out first.
    rest = dependents.replaceAll(description, '\t')
    return holdsRow || rest !== dependents
  })
  const parts = `${message} ${detail}`.match(PART_NAMES)
  const owners = parts
    ? (await readPartsNamed(read, parts)).flatMap(({ view }) => (view ? fromKey(view) : []))
    : []
  return [...byKey<Name>([...blamed, ...owners]).values()]
}
