// What it takes to write a class for a view that is in the database.
import { EXTENSION_SCHEMAS } from '../postgres/catalog/extensions'
import {
  baseTypeOf,
  commentOn,
  FIRST_USER_OID,
  jsonList,
  NAME,
  RELATIONS,
} from '../postgres/catalog/fragments'
import { namesPart } from '../postgres/catalog/parts'
import { readAbout, type Reader } from '../postgres/catalog/reader'
import type { Name } from '../postgres/sql/name'

export interface DescribedColumn {
  readonly name: string
  /** The name of its type, or of a domain's base type, if that is one of PostgreSQL's own. `_int4` is an array. */
  readonly builtIn: string | null
  /** An enum's labels. */
  readonly labels: readonly string[]
  readonly comment: string | null
}

export interface DescribedView {
  readonly key: string
  /** The query with fewer parentheses than `pg_get_viewdef` usually prints, which can change its meaning. */
  readonly pretty: string
  readonly comment: string | null
  readonly columns: readonly DescribedColumn[]
  /** The `=` operators that it uses, and that the search path does not find. */
  readonly unseenEqualities: readonly string[]
}

/** All views, oldest first, but for PostgreSQL's, extensions', temporary ones, and the parts of other views. */
export function readUserViews(read: Reader): Promise<Name[]> {
  return read(`
    SELECT ${NAME} FROM ${RELATIONS}
    WHERE c.relkind IN ('v', 'm') AND c.oid >= ${FIRST_USER_OID} AND c.relpersistence <> 't' AND n.nspname <> 'information_schema'
      AND NOT EXISTS (SELECT FROM pg_depend WHERE classid = c.tableoid AND objid = c.oid AND deptype = 'e')
      AND c.relnamespace <> ALL (${EXTENSION_SCHEMAS}) AND NOT ${namesPart('c.relname', 'query')}
    ORDER BY c.oid`)
}

const COLUMNS = `
  SELECT a.attname AS name, ${commentOn('a.attnum')} AS comment, CASE WHEN t.oid < ${FIRST_USER_OID} THEN t.typname END AS "builtIn",
    ARRAY(SELECT enumlabel FROM pg_enum WHERE enumtypid = t.oid ORDER BY enumsortorder) AS labels
  FROM pg_attribute a, LATERAL (${baseTypeOf('a.atttypid')}) t WHERE a.attrelid = c.oid AND a.attnum > 0 ORDER BY a.attnum`

export function readDescribedViews(
  read: Reader,
  views: readonly Name[],
): Promise<Map<string, DescribedView>> {
  const columns = `rtrim(pg_get_viewdef(c.oid, true), ';') AS pretty, ${commentOn()} AS comment, ${jsonList(COLUMNS)} AS columns, ARRAY(
    SELECT d.refobjid::regoperator::text FROM pg_rewrite r JOIN pg_depend d ON d.classid = r.tableoid AND d.objid = r.oid
    WHERE r.ev_class = c.oid AND d.refclassid = 'pg_operator'::regclass AND d.refobjid::regoperator::text LIKE '%.=(%'
  ) AS "unseenEqualities"`
  return readAbout<DescribedView>(read, views, columns, { isTorn: ({ pretty }) => pretty === null })
}

/** The schemas in which the current role could create a view. */
export async function readWritableSchemas(read: Reader): Promise<string[]> {
  const rows = await read<{ nspname: string }>(`
    SELECT nspname FROM pg_namespace WHERE has_schema_privilege(oid, 'CREATE') AND has_schema_privilege(oid, 'USAGE')`)
  return rows.map(({ nspname }) => nspname)
}
