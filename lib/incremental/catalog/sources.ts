// What lies beneath the query of an incremental view. Much is read from the stored form of a view's rule, since
// pg_depend lists none of PostgreSQL's own tables and functions.
import { TAKEOVER_MARKS, type TakeoverMarks } from '../../postgres/catalog/extensions'
import {
  FIRST_USER_OID,
  jsonList,
  keyOfOid,
  NAME,
  oidsOf,
  typesWithin,
} from '../../postgres/catalog/fragments'
import { namesPart, viewOf } from '../../postgres/catalog/parts'
import type { Reader } from '../../postgres/catalog/reader'
import { literal } from '../../postgres/sql/literal'
import type { Name } from '../../postgres/sql/name'
import { ROW_ID } from '../parts/statements'
import { type TypedColumn, valueTypeOf } from './value-types'

export interface SourceColumn extends TypedColumn {
  readonly number: number
  /** The column's type without modifiers. It may be a domain. */
  readonly declaredType: string
  /** It is a virtual generated column, whose value a trigger does not see. */
  readonly isVirtual: boolean
}

export interface SourceRelation extends Name, TakeoverMarks {
  readonly oid: string
  /** The key to show to people: the relation's own, or for the rows of an incremental view, that view's. */
  readonly label: string
  readonly kind: string
  readonly rowType: string
  readonly owner: string
  readonly mayAct: boolean
  readonly columns: readonly SourceColumn[]
  /** It is partitioned, or a partition. */
  readonly isInTree: boolean
  /** What about the table, or one of its partitions, keeps triggers from seeing all its changes. */
  readonly oddity: 'system' | 'foreign' | 'unlogged' | 'inherited' | null
  readonly hasRowSecurity: boolean
  /** For each leaf table, the first column or expression of each index that can find a value. */
  readonly indexed: readonly (readonly string[])[]
  /** The same for the indexes that can find a range of values. */
  readonly ranged: readonly (readonly string[])[]
  /** The fields from here on are for views: the query as it is printed, and as `pg_rewrite` has it. */
  readonly definition: string | null
  readonly tree: string | null
  readonly isInvoker: boolean
  /** The keys of the relations in its query. */
  readonly reads: readonly string[]
  readonly columnsRead: readonly { readonly key: string; readonly number: number }[]
}

/** SQL for the OIDs of a table and of all that inherits from it. Unlike pg_partition_tree(), it takes no lock. */
export function inheritorsOf(oids: string): string {
  return `WITH RECURSIVE family(oid) AS (
    SELECT unnest(${oids}) UNION SELECT unnest(ARRAY(SELECT inhrelid FROM pg_inherits WHERE inhparent = family.oid)) FROM family
  ) TABLE family`
}

const MEMBERS = `pg_class m WHERE m.oid = ANY (ARRAY(${inheritorsOf('ARRAY[c.oid]')}))`

const COLUMNS = `
  SELECT a.attname AS name, a.attnum AS number, format_type(a.atttypid, -1) AS "declaredType",
    a.attgenerated = 'v' AS "isVirtual", described.*
  FROM pg_attribute a, LATERAL (${valueTypeOf('a.atttypid', 'a.attcollation')}) described
  WHERE a.attrelid = c.oid AND a.attnum > 0 AND NOT a.attisdropped AND a.attname <> '${ROW_ID}' ORDER BY a.attnum`

const ODDITY = `
  SELECT min(CASE WHEN m.oid < ${FIRST_USER_OID} OR n.nspname = 'information_schema' THEN 'system'
    WHEN m.relkind = 'f' THEN 'foreign' WHEN m.relpersistence <> 'p' THEN 'unlogged'
    WHEN NOT m.relispartition AND EXISTS (SELECT FROM pg_inherits WHERE inhrelid = m.oid) THEN 'inherited' END)
  FROM ${MEMBERS}`

/** SQL for `SourceRelation.indexed`, counting the indexes of these methods. */
const indexedBy = (...methods: string[]): string => `
  SELECT coalesce(json_agg(ARRAY(
    SELECT pg_get_indexdef(indexrelid, 1, false) FROM pg_index JOIN pg_class i ON i.oid = indexrelid JOIN pg_am am ON am.oid = i.relam
    WHERE indrelid = m.oid AND indisvalid AND amname = ANY (${literal(methods)}) AND (indpred IS NULL
      OR pg_get_expr(indpred, indrelid) = '(' || pg_get_indexdef(indexrelid, 1, false) || ' IS NOT NULL)'))), '[]')
  FROM ${MEMBERS} AND m.relkind <> 'p'`

export function readSources(read: Reader, names: readonly Name[]): Promise<SourceRelation[]> {
  return read(`
    SELECT c.oid, ${NAME}, c.relkind AS kind, c.reltype AS "rowType",
      ${keyOfOid(`coalesce(CASE WHEN ${namesPart('c.relname', 'rows')} THEN ${viewOf('c.oid')} END, c.oid)`)} AS label,
      pg_get_userbyid(c.relowner) AS owner, pg_has_role(c.relowner, 'USAGE') AS "mayAct", ${jsonList(COLUMNS)} AS columns,
      c.relkind = 'p' OR c.relispartition AS "isInTree", (${ODDITY}) AS oddity, c.relrowsecurity AS "hasRowSecurity", ${TAKEOVER_MARKS},
      (${indexedBy('btree', 'hash', 'gist', 'spgist')}) AS indexed, (${indexedBy('btree', 'brin')}) AS ranged,
      rtrim(pg_get_viewdef(r.ev_class), ';') AS definition, r.ev_action::text AS tree,
      EXISTS (SELECT FROM pg_options_to_table(c.reloptions) WHERE CASE option_name WHEN 'security_invoker' THEN option_value::boolean END) AS "isInvoker",
      ARRAY(SELECT DISTINCT ${keyOfOid('found[1]::oid')} FROM regexp_matches(r.ev_action::text, ' :relid ([0-9]+) ', 'g') found
        WHERE found[1]::oid NOT IN (0, c.oid) ORDER BY 1) AS reads,
      ${jsonList(`SELECT ${keyOfOid('refobjid')} AS key, refobjsubid AS number FROM pg_depend
        WHERE classid = r.tableoid AND objid = r.oid AND refclassid = 'pg_class'::regclass AND refobjsubid <> 0`)} AS "columnsRead"
    FROM (${oidsOf(names)}) wanted JOIN pg_class c USING (oid) JOIN pg_namespace n ON n.oid = c.relnamespace
      LEFT JOIN pg_rewrite r ON r.ev_class = c.oid AND r.rulename = '_RETURN'`)
}

/** The numbers that follow these fields, such as `funcid`, in parse trees that the catalogs hold. */
export function numbersIn(stored: readonly Pick<SourceRelation, 'tree'>[], field: string): string[] {
  const pattern = new RegExp(` :(?:${field}) (\\d+)`, 'g')
  return [...new Set(stored.flatMap(({ tree }) => Array.from(tree!.matchAll(pattern), ([, oid]) => oid!)))]
}

/** Whether row-level security hides rows of this table from any of these roles. */
export async function isFilteredFor(
  read: Reader,
  table: SourceRelation,
  roles: readonly string[],
): Promise<boolean> {
  const rows = await read(`
    SELECT FROM pg_class c, pg_roles r WHERE c.oid = ${literal(table.oid)} AND r.rolname = ANY (${literal(roles)})
      AND c.relrowsecurity AND NOT r.rolsuper AND NOT r.rolbypassrls
      AND (c.relforcerowsecurity OR NOT pg_has_role(r.oid, c.relowner, 'USAGE'))`)
  return rows.length > 0
}

export interface Callee {
  readonly oid: string
  readonly name: string
  readonly signature: string
  readonly isBuiltIn: boolean
  readonly volatility: 'i' | 's' | 'v'
  /** It is an aggregate, a window function, or a function that returns a set. */
  readonly spansRows: boolean
  /** It is a user-defined cast, and may give a value for NULL. */
  readonly isLaxCast: boolean
  /** The body of a function that is neither PostgreSQL's own nor compiled. */
  readonly code: string | null
  readonly isSql: boolean
  /** How many arguments it takes, and the defaults of the last ones, as they are printed and as they are stored. */
  readonly arity: number
  readonly defaults: { readonly sql: string; readonly tree: string } | null
  /** The OIDs of the functions that it is known to call, such as an aggregate's. */
  readonly calls: readonly string[]
}

/**
 * No query calls a function's planner support. The compiled parts of an extension's aggregate often have no label, and
 * are taken to be as immutable as PostgreSQL takes the aggregate to be.
 */
const CALLS = `
  SELECT called.oid FROM pg_depend JOIN pg_proc called ON called.oid = refobjid
  WHERE classid = p.tableoid AND objid = p.oid AND refclassid = p.tableoid AND called.oid <> p.prosupport AND NOT (
    p.prokind = 'a' AND called.prolang IN (SELECT oid FROM pg_language WHERE lanname IN ('c', 'internal'))
    AND EXISTS (SELECT FROM pg_depend WHERE classid = p.tableoid AND objid = p.oid AND deptype = 'e'))
  ORDER BY 1`

/** The functions with these OIDs, and those with these names that are not PostgreSQL's own. */
export function readCallees(
  read: Reader,
  oids: readonly string[],
  names: readonly string[],
): Promise<Callee[]> {
  return read(`
    SELECT p.oid, proname AS name, p.oid::regprocedure::text AS signature, p.oid < ${FIRST_USER_OID} AS "isBuiltIn",
      provolatile AS volatility, proretset OR prokind <> 'f' AS "spansRows",
      p.oid >= ${FIRST_USER_OID} AND NOT proisstrict AND EXISTS (SELECT FROM pg_cast WHERE castfunc = p.oid) AS "isLaxCast",
      lanname = 'sql' AS "isSql", pronargs AS arity, CASE WHEN p.oid >= ${FIRST_USER_OID} AND pronargdefaults > 0
        THEN json_build_object('sql', pg_get_expr(proargdefaults, 0), 'tree', proargdefaults::text) END AS defaults,
      CASE WHEN p.oid >= ${FIRST_USER_OID} AND lanname NOT IN ('c', 'internal')
        THEN coalesce(pg_get_function_sqlbody(p.oid), prosrc) END AS code,
      ARRAY(${CALLS}) AS calls
    FROM pg_proc p JOIN pg_language l ON l.oid = prolang
    WHERE p.oid = ANY (${literal(oids)}::oid[]) OR proname = ANY (${literal(names)}::name[]) AND p.oid >= ${FIRST_USER_OID}
    ORDER BY p.oid`)
}

/** The OIDs of the user-defined types among these, and of those that their values can hold. */
export async function readTypesWithin(read: Reader, oids: readonly string[]): Promise<string[]> {
  const rows = await read<{ oid: string }>(`
    WITH RECURSIVE ${typesWithin(`SELECT unnest(${literal(oids)}::oid[])`)}
    SELECT oid FROM types WHERE oid >= ${FIRST_USER_OID} AND EXISTS (SELECT FROM pg_type WHERE oid = types.oid) ORDER BY 1`)
  return rows.map(({ oid }) => oid)
}
