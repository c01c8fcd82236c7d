// Digests of what a sync's verdict rests on. They read catalog rows alone, so they take no lock on any view or table.
import { byKey } from '../graph'
import { literal } from '../sql/literal'
import type { Name } from '../sql/name'
import { keyOf, type Reader } from './reader'
import { FIRST_USER_OID } from './views'

function digest(text: string): string {
  return `left(encode(sha256(convert_to(${text}, 'UTF8')), 'hex'), 24)`
}

function listOf(row: string, from: string, order = '1'): string {
  return `ARRAY(SELECT (${row})::text FROM ${from} ORDER BY ${order})`
}

function given(views: readonly Name[]): string {
  return `unnest(${literal(views.map(({ schema }) => schema))}::name[], ${literal(views.map(({ name }) => name))}::name[])`
}

const COLUMNS = listOf(
  'attnum, attname, atttypid, atttypmod, attcollation',
  'pg_attribute WHERE attrelid = c.oid AND attnum > 0',
  'attnum',
)

export interface ViewDigest {
  readonly digest: string
  /** By name. */
  readonly indexes: Readonly<Record<string, string>> | null
}

/**
 * By key, for those of these views that exist. A view's rule gets a new `xmin` whenever it is written, which is far
 * cheaper to read than its definition.
 */
export async function readViewDigests(
  read: Reader,
  views: readonly Name[],
): Promise<Map<string, ViewDigest>> {
  if (views.length === 0) return new Map()
  const rule = `(SELECT (oid, xmin) FROM pg_rewrite WHERE ev_class = c.oid AND rulename = '_RETURN')`
  const names =
    'ARRAY(SELECT attname FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0 ORDER BY attnum)'
  const indexes = `SELECT json_object_agg(i.relname, ${digest('(i.oid, i.reltablespace, i.reloptions, indisvalid)::text')})
    FROM pg_index JOIN pg_class i ON i.oid = indexrelid WHERE indrelid = c.oid`
  return byKey(
    await read<ViewDigest & { key: string }>(`
      SELECT ${keyOf('view.schema', 'view.name')} AS key, CASE c.relkind WHEN 'm' THEN (${indexes}) END AS indexes,
        ${digest(`(c.oid, ${rule}, ${names}, c.reloptions, c.reltablespace, c.relispopulated)::text`)} AS digest
      FROM ${given(views)} view(schema, name), LATERAL (
        SELECT c.* FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
        WHERE c.relname = view.name AND n.nspname = view.schema AND c.relkind IN ('v', 'm') OFFSET 0
      ) c`),
  )
}

/** These decide what a literal or a name in a query means. */
const SETTINGS =
  `server_version_num search_path TimeZone DateStyle IntervalStyle timezone_abbreviations lc_monetary xmloption
  standard_conforming_strings array_nulls transform_null_equals`.split(/\s+/)

/**
 * One digest of all that these names could mean, other than `views`: relations with their columns, functions, types,
 * operators and so on. It needs a reader that leaves the search path as it is.
 */
export async function readNamesDigest(
  read: Reader,
  names: readonly string[],
  views: readonly Name[],
): Promise<string> {
  const named = (table: string, prefix: string): string =>
    `${table} c JOIN schemas s ON s.oid = ${prefix}namespace WHERE ${prefix}name = ANY (ARRAY(TABLE names)) AND c.oid >= ${FIRST_USER_OID}`
  const own = (table: string): string => `${table} c WHERE c.oid >= ${FIRST_USER_OID}`
  const isNear = (schema: string): string => `${schema} = ANY (ARRAY(TABLE near))`
  const isDeclared = `(s.nspname, c.relname) IN (SELECT * FROM ${given(views)})`
  // A `*` can also stand for the fields of a function's result, or of a column.
  const rowTypes = `pg_class c WHERE c.relkind NOT IN ('v', 'm') AND c.oid IN (
    SELECT e.typrelid FROM pg_depend JOIN pg_type t ON t.oid = refobjid JOIN pg_type e ON e.oid = coalesce(nullif(t.typelem, 0), t.oid)
    WHERE refclassid = 'pg_type'::regclass AND refobjid >= ${FIRST_USER_OID} AND deptype = 'n' AND classid <> 'pg_rewrite'::regclass
      AND ${isNear('e.typnamespace')})`
  const facts = [
    ...SETTINGS.map((name) => `current_setting('${name}')`),
    listOf(
      `c.oid, s.nspname, s.usable, c.relname, c.relispopulated, ${COLUMNS}`,
      `${named('pg_class', 'rel')} AND NOT ${isDeclared}`,
    ),
    listOf(`c.oid, ${COLUMNS}`, rowTypes),
    listOf('c.oid, c.xmin, s.nspname, s.usable', named('pg_proc', 'pro')),
    listOf('c.oid, s.nspname, s.usable, typname', `${named('pg_type', 'typ')} AND typrelid = 0`),
    ...[
      ['pg_collation', 'coll'],
      ['pg_opclass', 'opc'],
      ['pg_ts_config', 'cfg'],
      ['pg_ts_dict', 'dict'],
    ].map(([table, prefix]) => listOf(`c.oid, s.nspname, ${prefix}name`, named(table!, prefix!))),
    listOf(
      'e.oid, enumlabel',
      `pg_enum e JOIN pg_type t ON t.oid = enumtypid WHERE ${isNear('t.typnamespace')}`,
    ),
    listOf(
      'c.oid, s.nspname',
      `pg_operator c JOIN schemas s ON s.oid = oprnamespace WHERE c.oid >= ${FIRST_USER_OID}`,
    ),
    listOf('c.oid', own('pg_cast')),
    listOf('oid, spcname', 'pg_tablespace'),
  ]
  const [row] = await read<{ digest: string }>(`
    WITH names AS (SELECT unnest(${literal(names)}::name[]) AS name), schemas AS (
      SELECT oid, nspname, nspname = ANY (current_schemas(true)) AS usable FROM pg_namespace
      WHERE nspname = ANY (current_schemas(true)) OR nspname = ANY (ARRAY(TABLE names))
    ), near AS (
      -- The schemas in sight, and those of the types that the named relations and functions have.
      SELECT oid FROM schemas UNION SELECT typnamespace FROM pg_type WHERE oid = ANY (ARRAY(
        SELECT atttypid FROM pg_attribute WHERE atttypid >= ${FIRST_USER_OID} AND attrelid = ANY (ARRAY(
          SELECT c.oid FROM ${named('pg_class', 'rel')} AND NOT ${isDeclared}))
        UNION SELECT prorettype FROM ${named('pg_proc', 'pro')}))
    )
    SELECT ${digest(`(${facts.join(', ')})::text`)} AS digest`)
  return row!.digest
}
