// What would stop a view from being dropped. Functions and policies among that can be pointed at its successor.
import { literal } from '../sql/literal'
import { byKey, type Name } from '../sql/name'
import { type Access, accessOf } from './access'
import { type ColumnUse, columnUsesOf } from './column-uses'
import { keyOfName, keyOfOid } from './fragments'
import type { Reader } from './reader'

/** Something that stops the view from being dropped. */
export interface Dependent {
  readonly what: string
  /** The key of the relation that it belongs to, as a rule or an index does. */
  readonly host: string | null
  /** Its OID, if it is a function or a policy. */
  readonly routine?: string | null
}

interface Common {
  readonly oid: string
  readonly what: string
  readonly mayAct: boolean
  /** The keys of the relations that it uses, and the OIDs of the functions. */
  readonly reads: readonly string[]
  readonly calls: readonly string[]
  readonly columnUses?: readonly ColumnUse[]
}

export interface StoredFunction extends Common, Name, Access {
  readonly kind: 'FUNCTION' | 'PROCEDURE'
  /** Its name with the types of its parameters, as DROP needs it. */
  readonly signature: string
  /** What follows its name in CREATE. */
  readonly definition: string
  /** Statements for its comment, its security labels and the extensions that it depends on. */
  readonly notes: readonly string[]
  /** The keys of the views whose row types it takes or returns. It has to be made anew with them. */
  readonly rowTypes: readonly string[]
  /** The key of the relation whose rows it returns, if any. */
  readonly returns?: string | null
  /** Its body, if that is a string. The names in it are then looked up when it is called. */
  readonly body?: string
}

export interface Policy extends Common {
  readonly kind: 'POLICY'
  readonly name: string
  readonly table: Name
  readonly using: string | null
  readonly check: string | null
}

export type Routine = StoredFunction | Policy

/** SQL for the views whose row types the function `p` takes or returns. */
const ROW_TYPES = `
  SELECT v.oid FROM pg_type t JOIN pg_class v ON v.reltype IN (t.oid, t.typelem) AND v.relkind IN ('v', 'm')
  WHERE t.oid = ANY (p.prorettype || coalesce(p.proallargtypes, p.proargtypes::oid[]))`

/** SQL for what depends on the view `c`, or on a function that has to be made anew with it. */
export function dependentsOf(dependsOnView: string): string {
  return `
    WITH direct AS (SELECT classid, objid FROM pg_depend d WHERE ${dependsOnView} AND d.deptype <> 'i')
    SELECT DISTINCT what, ${keyOfOid('host')} AS host, routine FROM (
      SELECT pg_describe_object(classid, objid, 0) AS what, CASE classid
        WHEN 'pg_class'::regclass THEN coalesce((SELECT indrelid FROM pg_index WHERE indexrelid = objid), objid)
        WHEN 'pg_rewrite'::regclass THEN (SELECT ev_class FROM pg_rewrite WHERE oid = objid)
        WHEN 'pg_trigger'::regclass THEN (SELECT tgrelid FROM pg_trigger WHERE oid = objid)
        WHEN 'pg_attrdef'::regclass THEN (SELECT adrelid FROM pg_attrdef WHERE oid = objid)
        WHEN 'pg_statistic_ext'::regclass THEN (SELECT stxrelid FROM pg_statistic_ext WHERE oid = objid)
      END AS host, CASE WHEN classid IN ('pg_proc'::regclass, 'pg_policy'::regclass) THEN objid END AS routine
      FROM (
        TABLE direct
        UNION SELECT d.classid, d.objid FROM direct JOIN pg_depend d ON d.refclassid = direct.classid AND d.refobjid = direct.objid
        WHERE direct.classid = 'pg_proc'::regclass AND EXISTS (
          SELECT FROM pg_depend WHERE classid = direct.classid AND objid = direct.objid
            AND refclassid = 'pg_type'::regclass AND refobjid IN (SELECT oid FROM pg_type WHERE c.reltype IN (oid, typelem) AND oid = refobjid))
      ) dependents
      UNION ALL SELECT pg_describe_object(refclassid, refobjid, 0), NULL, NULL
      FROM pg_depend WHERE classid = 'pg_class'::regclass AND objid = c.oid AND deptype = 'e'
    ) used WHERE host IS DISTINCT FROM c.oid ORDER BY 1`
}

function common(table: string): string {
  const used = (target: string): string =>
    `FROM pg_depend WHERE classid = '${table}'::regclass AND objid = p.oid AND refclassid = '${target}'::regclass`
  return `p.oid, pg_describe_object(p.tableoid, p.oid, 0) AS what,
    ARRAY(SELECT DISTINCT ${keyOfOid('refobjid')} ${used('pg_class')} ORDER BY 1) AS reads,
    ARRAY(SELECT DISTINCT refobjid ${used('pg_proc')} ORDER BY 1) AS calls,
    ${columnUsesOf(table, 'p.oid')} AS "columnUses"`
}

const ACL = `SELECT 0, NULL, coalesce(p.proacl, acldefault('f', p.proowner))`
const ACCESS = accessOf('p.proowner', 'p.proacl', ACL)

const NOTES = `
  SELECT format('COMMENT ON ROUTINE %s IS %L', signature, description)
    FROM pg_description WHERE classoid = p.tableoid AND objoid = p.oid
  UNION ALL SELECT format('SECURITY LABEL FOR %I ON ROUTINE %s IS %L', provider, signature, label)
    FROM pg_seclabel WHERE classoid = p.tableoid AND objoid = p.oid
  UNION ALL SELECT format('ALTER ROUTINE %s DEPENDS ON EXTENSION %I', signature, extname)
    FROM pg_depend JOIN pg_extension e ON e.oid = refobjid WHERE classid = p.tableoid AND objid = p.oid AND deptype = 'x'`

/** Those of these functions and policies that can be made again. An aggregate cannot, nor can an extension's function. */
export async function readRoutines(read: Reader, oids: readonly string[]): Promise<Routine[]> {
  if (oids.length === 0) return []
  const wanted = `p.oid = ANY (${literal(oids)}::oid[])`
  const functions = await read<StoredFunction>(`
    SELECT ${common('pg_proc')}, kind, n.nspname AS schema, p.proname AS name, ${keyOfName('n.nspname', 'p.proname')} AS key,
      signature, pg_has_role(p.proowner, 'USAGE') AS "mayAct",
      substr(pg_get_functiondef(p.oid), length(format('CREATE OR REPLACE %s %I.%I', kind, n.nspname, p.proname)) + 1) AS definition,
      ${ACCESS}, ARRAY(${NOTES}) AS notes, p.prosrc AS body,
      ${keyOfOid('(SELECT typrelid FROM pg_type WHERE oid = p.prorettype)')} AS returns,
      ARRAY(SELECT DISTINCT ${keyOfOid('used.oid')} FROM (${ROW_TYPES}) used ORDER BY 1) AS "rowTypes"
    FROM pg_proc p JOIN pg_namespace n ON n.oid = p.pronamespace, format('%s', p.oid::regprocedure) signature,
      LATERAL (SELECT CASE p.prokind WHEN 'p' THEN 'PROCEDURE' ELSE 'FUNCTION' END) kinds(kind)
    WHERE ${wanted} AND p.prokind <> 'a'
      AND NOT EXISTS (SELECT FROM pg_depend WHERE classid = p.tableoid AND objid = p.oid AND deptype = 'e')
    ORDER BY signature`)
  const policies = await read<Policy>(`
    SELECT ${common('pg_policy')}, 'POLICY' AS kind, p.polname AS name, pg_has_role(c.relowner, 'USAGE') AS "mayAct",
      json_build_object('schema', n.nspname, 'name', c.relname, 'key', ${keyOfName('n.nspname', 'c.relname')}) AS table,
      pg_get_expr(p.polqual, c.oid) AS using, pg_get_expr(p.polwithcheck, c.oid) AS check
    FROM pg_policy p JOIN pg_class c ON c.oid = p.polrelid JOIN pg_namespace n ON n.oid = c.relnamespace
    WHERE ${wanted} ORDER BY p.oid`)
  return [...functions, ...policies]
}

/** The owners and grants of these functions, by signature. */
export async function readFunctionAccess(read: Reader, signatures: string[]): Promise<Map<string, Access>> {
  const query = `SELECT key, ${ACCESS} FROM unnest(${literal(signatures)}::text[]) key JOIN pg_proc p ON p.oid = key::regprocedure`
  return byKey(signatures.length > 0 ? await read<Access & { key: string }>(query) : [])
}
