import { FIRST_USER_OID } from '../../postgres/catalog/fragments'
import { namesPart } from '../../postgres/catalog/parts'
import type { Reader } from '../../postgres/catalog/reader'
import { literal } from '../../postgres/sql/literal'
import type { Use } from '../../postgres/sql/words'

/** Code that the server runs when a relation or a function is used in this way. */
export interface ServerCode {
  readonly use: Use
  readonly name: string
  readonly code: string
}

/** The bodies of functions. One in another language, or in C and returning void, is taken to send any SQL. */
const BODIES = `
  SELECT 'called', NULL::oid, proname, NULL::text, NULL::oid,
    CASE WHEN lanname IN ('sql', 'plpgsql') THEN prosrc ELSE prosrc || E'\\nEXECUTE anything' END
  FROM pg_proc p JOIN pg_language l ON l.oid = prolang
  WHERE p.oid >= ${FIRST_USER_OID} AND (lanname NOT IN ('c', 'internal') OR prorettype = 'void'::regtype)`

/** Rules, policies, defaults and checks: they run when their host is used, and read or write what they name. */
const HOSTED = `
  SELECT r.tableoid, r.oid, 'read', ev_class, NULL::name, 'FROM'
    FROM pg_rewrite r JOIN pg_class c ON c.oid = ev_class WHERE ev_type = '1' AND relkind = 'v'
  UNION ALL SELECT tableoid, oid, 'written', ev_class, NULL, 'UPDATE' FROM pg_rewrite
  UNION ALL SELECT tableoid, oid, 'read', polrelid, NULL, 'FROM' FROM pg_policy
  UNION ALL SELECT tableoid, oid, 'written', adrelid, NULL, NULL FROM pg_attrdef
  UNION ALL SELECT tableoid, oid, 'written', conrelid, NULL, NULL FROM pg_constraint WHERE contype = 'c'
  UNION ALL SELECT tableoid, oid, 'called', NULL, proname, 'FROM' FROM pg_proc WHERE prosrc = ''`

const DEPENDENCIES = `
  SELECT use, host, function, verb, CASE refclassid WHEN 'pg_class'::regclass THEN refobjid END,
    (SELECT quote_ident(proname) || '()' FROM pg_proc WHERE refclassid = 'pg_proc'::regclass AND oid = refobjid)
  FROM (${HOSTED}) hosted(class, id, use, host, function, verb), LATERAL (
    SELECT DISTINCT refclassid, refobjid FROM pg_depend WHERE classid = class AND objid = id AND deptype = 'n'
  ) used WHERE id >= ${FIRST_USER_OID}`

/** This package's own triggers are left out, since they write nothing but their logs. */
const TRIGGERS = `
  SELECT 'written', tgrelid, NULL, NULL, NULL, format('%I(%L)', proname, replace(encode(tgargs, 'escape'), E'\\\\000', ' '))
  FROM pg_trigger JOIN pg_proc p ON p.oid = tgfoid WHERE NOT tgisinternal AND NOT ${namesPart('proname', 'log')}`

const PASSED_ON = `
  SELECT 'written', inhparent, NULL, 'UPDATE', inhrelid, NULL FROM pg_inherits
  UNION ALL SELECT 'written', confrelid, NULL, 'UPDATE', conrelid, NULL FROM pg_constraint
    WHERE confdeltype IN ('c', 'n', 'd') OR confupdtype IN ('c', 'n', 'd')`

/** Reads all such code. A dependency is given as a made-up line of SQL, since printing the real text takes locks. */
export function readServerCode(read: Reader): Promise<ServerCode[]> {
  return read(`
    SELECT * FROM (
      SELECT use, coalesce(function, (SELECT relname FROM pg_class WHERE oid = host)) AS name,
        coalesce(code, verb || ' ' || target::regclass) AS code
      FROM (${[BODIES, DEPENDENCIES, TRIGGERS, PASSED_ON].join(' UNION ALL ')}) found(use, host, function, verb, target, code) OFFSET 0
    ) consequences WHERE name IS NOT NULL AND code IS NOT NULL`)
}

/** Whether a function of one of these names may have effects, or a domain of one has a default that calls any. */
export async function anyHasEffects(read: Reader, names: readonly string[]): Promise<boolean> {
  const rows = await read(`
    SELECT FROM pg_proc WHERE proname = ANY (${literal(names)}::name[])
      AND (oid >= ${FIRST_USER_OID} AND provolatile <> 'i' OR provolatile = 'v' AND proname <> 'pg_sleep')
    UNION ALL SELECT FROM pg_type WHERE typname = ANY (${literal(names)}::name[]) AND strpos(typdefault, '(') > 0`)
  return rows.length > 0
}

/** A count that rises whenever this transaction writes to the catalogs. `null` where the server keeps no counts. */
export async function readCatalogWrites(read: Reader): Promise<number | null> {
  const [row] = await read<{ count: number | null }>(`
    SELECT sum(pg_stat_get_xact_tuples_inserted(catalog) + pg_stat_get_xact_tuples_updated(catalog) + pg_stat_get_xact_tuples_deleted(catalog)) AS count
    FROM unnest('{pg_class, pg_attribute, pg_type, pg_proc, pg_namespace, pg_rewrite, pg_depend}'::regclass[]) catalog
    WHERE current_setting('track_counts')::boolean`)
  return row!.count
}
