import { literal } from '../sql/literal'
import type { Use } from '../sql/words'
import type { Reader } from './reader'
import { FIRST_USER_OID } from './views'

/** Code that the server runs when a relation or a function of this name is used in this way. */
export interface Consequence {
  readonly use: Use
  readonly name: string
  readonly code: string
}

/** Code in another language, or a C function that is called for its effect, may send any SQL. */
const BODIES = `
  SELECT 'called' AS use, proname AS name,
    CASE WHEN lanname IN ('sql', 'plpgsql') THEN prosrc ELSE prosrc || E'\\nEXECUTE anything' END AS code
  FROM pg_proc p JOIN pg_language l ON l.oid = prolang
  WHERE p.oid >= ${FIRST_USER_OID} AND (lanname NOT IN ('c', 'internal') OR prorettype = 'void'::regtype)`

/** The objects that run when their host is used, and what they do to the relations that they name. */
const HOSTED = `
  SELECT r.tableoid, r.oid, 'read', relname, 'FROM'
    FROM pg_rewrite r JOIN pg_class c ON c.oid = ev_class WHERE ev_type = '1' AND relkind = 'v' AND r.oid >= ${FIRST_USER_OID}
  UNION ALL SELECT r.tableoid, r.oid, 'written', relname, 'UPDATE'
    FROM pg_rewrite r JOIN pg_class c ON c.oid = ev_class WHERE r.oid >= ${FIRST_USER_OID}
  UNION ALL SELECT p.tableoid, p.oid, 'read', relname, 'FROM' FROM pg_policy p JOIN pg_class c ON c.oid = polrelid
  UNION ALL SELECT d.tableoid, d.oid, 'written', relname, NULL FROM pg_attrdef d JOIN pg_class c ON c.oid = adrelid
  UNION ALL SELECT k.tableoid, k.oid, 'written', relname, NULL
    FROM pg_constraint k JOIN pg_class c ON c.oid = conrelid WHERE contype = 'c'
  UNION ALL SELECT tableoid, oid, 'called', proname, 'UPDATE' FROM pg_proc WHERE oid >= ${FIRST_USER_OID} AND prosrc = ''`

/** What the catalogs know as a dependency is given as a line of SQL, since printing the real text would take locks. */
export function readConsequences(read: Reader): Promise<Consequence[]> {
  return read(`
    ${BODIES}
    UNION SELECT use, host, coalesce(verb || ' ' || quote_ident(c.relname), quote_ident(p.proname) || '()')
      FROM (${HOSTED}) hosted(class, id, use, host, verb)
      JOIN pg_depend d ON d.classid = class AND d.objid = id AND d.deptype = 'n' AND d.objid >= ${FIRST_USER_OID}
      LEFT JOIN pg_class c ON d.refclassid = 'pg_class'::regclass AND c.oid = d.refobjid AND verb IS NOT NULL
      LEFT JOIN pg_proc p ON d.refclassid = 'pg_proc'::regclass AND p.oid = d.refobjid
      WHERE c.oid IS NOT NULL OR p.oid IS NOT NULL
    UNION SELECT 'written', relname, format('%I(%L)', proname, replace(encode(tgargs, 'escape'), E'\\\\000', ' '))
      FROM pg_trigger JOIN pg_class c ON c.oid = tgrelid JOIN pg_proc p ON p.oid = tgfoid WHERE NOT tgisinternal
    UNION SELECT 'written', parent.relname, 'UPDATE ' || quote_ident(child.relname)
      FROM (
        SELECT inhparent, inhrelid FROM pg_inherits
        UNION ALL SELECT confrelid, conrelid FROM pg_constraint
          WHERE confdeltype IN ('c', 'n', 'd') OR confupdtype IN ('c', 'n', 'd')
      ) passed(source, target)
      JOIN pg_class parent ON parent.oid = source AND parent.relkind IN ('r', 'p') JOIN pg_class child ON child.oid = target`)
}

/** Whether a function of one of these names may have effects. Only a volatile one can. */
export async function anyHasEffects(read: Reader, functions: readonly string[]): Promise<boolean> {
  const rows = await read(`
    SELECT FROM pg_proc WHERE proname = ANY (${literal(functions)}::name[])
      AND (oid >= ${FIRST_USER_OID} AND provolatile <> 'i' OR provolatile = 'v' AND proname <> 'pg_sleep')`)
  return rows.length > 0
}
