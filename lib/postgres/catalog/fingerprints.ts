// Digests of what a sync's verdict rests on. They read catalog rows alone, so they take no lock on any view or table.
import { literal } from '../sql/literal'
import { byKey, type Name } from '../sql/name'
import {
  digestOf,
  FIRST_USER_OID,
  givenNames,
  keyOfName,
  RELATIONS,
  rowsAsText,
  typesWithin,
} from './fragments'
import { partOrSelf } from './parts'
import type { Reader } from './reader'

const DIGITS = 24

function columnsOf(relation: string): string {
  return rowsAsText(
    'attnum, attname, atttypid, atttypmod, attcollation',
    `pg_attribute WHERE attrelid = ${relation} AND attnum > 0`,
    'attnum',
  )
}

export interface ViewDigest {
  readonly digest: string
  readonly populated: boolean
  /** The digests of its indexes, by name. */
  readonly indexes: Readonly<Record<string, string>> | null
}

/**
 * The digests of those of these views that exist, by key. A view's rule gets a new `xmin` whenever it is written, which
 * is far cheaper to read than its definition.
 */
export async function readViewDigests(
  read: Reader,
  views: readonly (Name & { readonly materialized?: boolean })[],
): Promise<Map<string, ViewDigest>> {
  if (views.length === 0) return new Map()
  const rule = `(SELECT (oid, xmin) FROM pg_rewrite WHERE ev_class = c.oid AND rulename = '_RETURN')`
  const names =
    'ARRAY(SELECT attname FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0 ORDER BY attnum)'
  // Looking for the rows of every plain view would slow down a sync of a thousand.
  const materialized = views.flatMap((view) => (view.materialized ? view.name : []))
  const indexed = `CASE WHEN c.relkind = 'm' THEN c.oid WHEN c.relname = ANY (${literal(materialized)}) THEN ${partOrSelf('c.oid', 'rows')} END`
  const indexes = `SELECT json_object_agg(i.relname, ${digestOf(['i.oid, i.reltablespace, i.reloptions, indisvalid'], DIGITS)})
    FROM pg_index JOIN pg_class i ON i.oid = indexrelid WHERE indrelid = c.indexed`
  return byKey(
    await read<ViewDigest & { key: string }>(`
      SELECT ${keyOfName('given.schema', 'given.name')} AS key, CASE WHEN c.indexed IS NOT NULL THEN (${indexes}) END AS indexes,
        ${digestOf(['c.oid', rule, names, 'c.reloptions, c.reltablespace'], DIGITS)} AS digest, c.relispopulated AS populated
      FROM ${givenNames(views)}, LATERAL (
        SELECT c.*, ${indexed} AS indexed FROM ${RELATIONS}
        WHERE c.relname = given.name AND n.nspname = given.schema AND c.relkind IN ('v', 'm') OFFSET 0
      ) c`),
  )
}

/** The settings that decide what a literal or a name in a query means. */
const SETTINGS =
  `server_version_num search_path TimeZone DateStyle IntervalStyle timezone_abbreviations lc_monetary xmloption
  standard_conforming_strings array_nulls transform_null_equals`.split(/\s+/)

/** The other catalogs of things that a query or an index can name, each with the prefix of its columns. */
const NAMED = { pg_collation: 'coll', pg_opclass: 'opc', pg_ts_config: 'cfg', pg_ts_dict: 'dict' }

/**
 * One digest of all that these names could mean, other than `views`: relations with their columns, functions, types,
 * operators and so on. It needs a reader that leaves the search path as it is.
 */
export async function readNamesDigest(
  read: Reader,
  names: readonly string[],
  views: readonly Name[],
): Promise<string> {
  // The cast keeps the planner to the index on the name. By OID, it would compare each object with each name.
  const named = (table: string, prefix: string): string =>
    `${table} c JOIN schemas s ON s.oid = ${prefix}namespace WHERE ${prefix}name = ANY (ARRAY(TABLE names)) AND c.oid::bigint >= ${FIRST_USER_OID}`
  const isUsed = (type: string): string => `(${type} < ${FIRST_USER_OID} OR ${type} IN (TABLE types))`
  const facts = [
    ...SETTINGS.map((name) => `current_setting('${name}')`),
    rowsAsText(`c.oid, nspname, usable, relname, ${columnsOf('c.oid')}`, 'relations c'),
    rowsAsText('c.oid, c.xmin, s.nspname, s.usable', named('pg_proc', 'pro')),
    rowsAsText('oid, nspname, usable, typname', 'named_types'),
    rowsAsText(
      `c.oid, ${columnsOf('typrelid')}, ${rowsAsText('oid, enumlabel', 'pg_enum WHERE enumtypid = c.oid')}`,
      'pg_type c WHERE oid = ANY (ARRAY(TABLE types))',
    ),
    ...Object.entries(NAMED).map(([table, prefix]) =>
      rowsAsText(`c.oid, s.nspname, ${prefix}name`, named(table, prefix)),
    ),
    rowsAsText(
      'c.oid, s.nspname',
      `pg_operator c JOIN schemas s ON s.oid = oprnamespace WHERE c.oid >= ${FIRST_USER_OID} AND ${isUsed('oprleft')} AND ${isUsed('oprright')}`,
    ),
    rowsAsText(
      'oid',
      `pg_cast WHERE oid >= ${FIRST_USER_OID} AND ${isUsed('castsource')} AND ${isUsed('casttarget')}`,
    ),
  ]
  // A * can stand for the fields of any type that a value has, and a literal for the label of an enum.
  const namedTypes = `SELECT oid FROM (
    SELECT reltype FROM relations
    UNION SELECT unnest(prorettype || coalesce(proallargtypes, proargtypes::oid[])) FROM ${named('pg_proc', 'pro')}
    UNION SELECT oid FROM named_types
    UNION SELECT oprresult FROM pg_operator JOIN schemas s ON s.oid = oprnamespace WHERE oprresult >= ${FIRST_USER_OID}
  ) named(oid) WHERE oid >= ${FIRST_USER_OID}`
  const [row] = await read<{ digest: string }>(`
    WITH RECURSIVE names AS (SELECT unnest(${literal(names)}::name[]) AS name), schemas AS (
      SELECT oid, nspname, nspname = ANY (current_schemas(true)) AS usable FROM pg_namespace
      WHERE nspname = ANY (current_schemas(true)) OR nspname = ANY (ARRAY(TABLE names))
    ), relations AS (
      SELECT c.oid, nspname, usable, relname, reltype FROM ${named('pg_class', 'rel')}
        AND (nspname, relname) NOT IN (SELECT * FROM ${givenNames(views)})
    ), named_types AS (
      SELECT c.oid, nspname, usable, typname FROM ${named('pg_type', 'typ')} AND typrelid = 0
    ), ${typesWithin(namedTypes, { andArrays: true })}
    SELECT ${digestOf(facts, DIGITS)} AS digest`)
  return row!.digest
}
