// What views do through functions, which their own dependencies do not show.
import { keysOf, type Name } from '../sql/name'
import { FIRST_USER_OID, keyOfOid, oidsOf, rowTypeOwner } from './fragments'
import type { Reader } from './reader'

/** A function that takes or returns the rows of a view, and so is made anew with it. */
export interface RowFunction {
  readonly name: string
  /** The keys of the views whose rows it takes. */
  readonly takes: readonly string[]
  /** The keys of all the relations that it depends on. */
  readonly sources: readonly string[]
}

function views(type: string): string {
  return `(SELECT oid FROM pg_class WHERE oid = ${rowTypeOwner(type)} AND relkind IN ('v', 'm'))`
}

export function readRowFunctions(read: Reader): Promise<RowFunction[]> {
  return read(`
    SELECT proname AS name,
      array_remove(ARRAY(SELECT ${keyOfOid(views('argument'))} FROM unnest(proargtypes::oid[]) argument), NULL) AS takes,
      array_remove(ARRAY(
        SELECT ${keyOfOid(`CASE refclassid WHEN 'pg_class'::regclass THEN refobjid ELSE ${rowTypeOwner('refobjid')} END`)}
        FROM pg_depend WHERE classid = p.tableoid AND objid = p.oid), NULL) AS sources
    FROM pg_proc p WHERE p.oid = ANY (ARRAY(
      SELECT objid FROM pg_depend WHERE classid = 'pg_proc'::regclass AND objid >= ${FIRST_USER_OID}
        AND refclassid = 'pg_type'::regclass AND ${views('refobjid')} IS NOT NULL))`)
}

/**
 * The keys of those of these views that call a function which may read relations, themselves or in a plain view
 * beneath. Functions in C are taken to read none, but for PostgreSQL's own that run a query.
 */
export async function readFunctionCallers(read: Reader, roots: readonly Name[]): Promise<Set<string>> {
  const usedBy = (
    view: string,
  ): string => `pg_rewrite r JOIN pg_depend d ON d.classid = r.tableoid AND d.objid = r.oid
    WHERE r.ev_class = ${view} AND r.rulename = '_RETURN'`
  const rows = await read<{ key: string }>(`
    WITH RECURSIVE beneath(root, view) AS (
      SELECT oid, oid FROM (${oidsOf(roots)}) roots
      UNION SELECT root, unnest(ARRAY(
        SELECT d.refobjid FROM ${usedBy('view')} AND d.refclassid = 'pg_class'::regclass
          AND (SELECT relkind FROM pg_class WHERE oid = d.refobjid) = 'v')) FROM beneath
    ), querying AS (
      SELECT ':funcid (' || string_agg(oid::text, '|') || ') ' AS pattern FROM pg_proc
      WHERE oid < ${FIRST_USER_OID} AND (proname LIKE '%\\_to\\_xml%' OR proname = 'ts_stat')
    )
    SELECT DISTINCT ${keyOfOid('root')} AS key FROM beneath
    WHERE EXISTS (SELECT FROM pg_rewrite WHERE ev_class = view AND ev_action::text ~ (TABLE querying)) OR EXISTS (
      SELECT FROM ${usedBy('view')} AND (
        SELECT lanname <> 'c' AND (lanname <> 'internal' OR prokind = 'a') FROM pg_proc p JOIN pg_language l ON l.oid = prolang
        WHERE p.oid = CASE d.refclassid WHEN 'pg_proc'::regclass THEN d.refobjid
          WHEN 'pg_operator'::regclass THEN (SELECT oprcode FROM pg_operator WHERE oid = d.refobjid) END))`)
  return new Set(keysOf(rows))
}
