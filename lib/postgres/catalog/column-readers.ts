import { literal } from '../sql/literal'
import { keysOf, type Name } from '../sql/name'
import { FIRST_USER_OID, keyOfOid, NAME, oidsOf, RELATIONS } from './fragments'
import { readViewsOfParts } from './parts'
import type { Reader } from './reader'

/** All tables and views of the database with the names of their columns, less this package's own. */
export function readAllRelations(read: Reader): Promise<(Name & { columns: string[] })[]> {
  return read(`
    SELECT ${NAME}, ARRAY(SELECT attname FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped) AS columns
    FROM ${RELATIONS}
    WHERE c.relkind IN ('r', 'p', 'f', 'v', 'm') AND c.oid >= ${FIRST_USER_OID} AND c.relpersistence <> 't'
      AND NOT starts_with(c.relname, 'pgviews_')`)
}

/** The keys of the views that name a relation, or one column of it. A partition or a child table counts as its parent. */
export async function readDirectReaders(read: Reader, relation: Name, column?: string): Promise<string[]> {
  const views = await read<{ key: string }>(`
    WITH RECURSIVE family(oid) AS (
      ${oidsOf([relation])} UNION SELECT inhrelid FROM family JOIN pg_inherits ON inhparent = family.oid
    )
    SELECT DISTINCT ${keyOfOid('r.ev_class')} AS key
    FROM family JOIN pg_depend d ON d.refclassid = 'pg_class'::regclass AND d.refobjid = family.oid
      JOIN pg_rewrite r ON d.classid = r.tableoid AND r.oid = d.objid AND r.ev_type = '1' AND r.ev_class <> family.oid
      LEFT JOIN pg_attribute a ON a.attrelid = d.refobjid AND a.attnum = d.refobjsubid
    WHERE ${column === undefined ? 'true' : `a.attname = ${literal(column)}`}`)
  return keysOf(views).map(await readViewsOfParts(read, keysOf(views)))
}
