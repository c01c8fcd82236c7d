// What extensions such as Citus and TimescaleDB change about tables and views. No other file knows their catalogs or settings.
import { literal, text } from '../sql/literal'
import type { Name } from '../sql/name'
import { FIRST_USER_OID, keyOfName, NAME, RELATIONS } from './fragments'
import type { Reader } from './reader'

function hasExtensionDependency(table: string, oid: string, type: 'e' | 'n'): string {
  return `pg_depend WHERE classid = '${table}'::regclass AND objid = ${oid}
    AND refclassid = 'pg_extension'::regclass AND deptype = '${type}'`
}

/** SQL for the OIDs of the schemas that belong to an extension. */
export const EXTENSION_SCHEMAS = `ARRAY(SELECT objid FROM pg_depend WHERE classid = 'pg_namespace'::regclass AND deptype = 'e')`

/**
 * SQL condition: an extension keeps the view with this OID, as TimescaleDB keeps the three views of a continuous aggregate.
 * Such a view is, or reads, a relation that was made in an extension's own schema after the extension was installed.
 */
export function isKeptByExtension(view: string): string {
  const relations = `${view} || ARRAY(SELECT refobjid FROM pg_depend WHERE classid = 'pg_rewrite'::regclass
    AND objid = (SELECT oid FROM pg_rewrite WHERE ev_class = ${view} AND rulename = '_RETURN') AND refclassid = 'pg_class'::regclass)`
  return `(${EXTENSION_SCHEMAS} <> '{}' AND EXISTS (SELECT FROM pg_class made WHERE made.oid = ANY (${relations})
    AND made.relnamespace = ANY (${EXTENSION_SCHEMAS}) AND NOT EXISTS (SELECT FROM ${hasExtensionDependency('pg_class', 'made.oid', 'e')})))`
}

/** Why the triggers and logs of an incremental view cannot be put on a table, and what to do instead. */
export interface Takeover {
  /** It completes "the table, which …". */
  readonly what: string
  readonly wayOut: string
}

const PLAIN_REFRESH = 'remove incremental, and keep the view fresh with maxLag'

/** SQL for `TakeoverMarks`, given a table `c`. An empty hypertable has no mark in PostgreSQL's own catalogs. */
export const TAKEOVER_MARKS = `
  (SELECT min(extname::text) FROM pg_extension WHERE oid IN (SELECT refobjid FROM ${hasExtensionDependency('pg_class', 'c.oid', 'n')})) AS "managedBy",
  EXISTS (SELECT FROM pg_class WHERE relname = 'hypertable' AND relnamespace = to_regnamespace('_timescaledb_catalog')) AS "mayBeHypertable"`

export interface TakeoverMarks {
  readonly managedBy: string | null
  readonly mayBeHypertable: boolean
}

/** Those of these tables that an extension has taken over, by key. It reads nothing on a server with no such extension. */
export async function readTakeovers(
  read: Reader,
  tables: readonly (Name & TakeoverMarks)[],
): Promise<Map<string, Takeover>> {
  const hypertables = tables.some(({ mayBeHypertable }) => mayBeHypertable)
    ? await read<{ key: string }>(`SELECT ${keyOfName('schema_name', 'table_name')} AS key
        FROM _timescaledb_catalog.hypertable WHERE table_name = ANY (${literal(tables.map(({ name }) => name))}::name[])`)
    : []
  const takeovers = new Map<string, Takeover>()
  for (const { key, managedBy } of tables) {
    const engine = managedBy === 'citus' ? 'Citus' : `the extension ${managedBy}`
    if (managedBy) takeovers.set(key, { what: `${engine} manages`, wayOut: `Instead ${PLAIN_REFRESH}.` })
  }
  for (const { key } of hypertables)
    takeovers.set(key, {
      what: 'is a hypertable of TimescaleDB',
      wayOut: `Use a continuous aggregate; or ${PLAIN_REFRESH}.`,
    })
  return takeovers
}

const MANAGED_TABLES = `SELECT objid FROM pg_depend WHERE classid = 'pg_class'::regclass AND objid >= ${FIRST_USER_OID}
  AND refclassid = 'pg_extension'::regclass AND deptype = 'n'`

/** SQL condition: Citus has tables in this database, or is loaded and so could be given some. */
export const HAS_CITUS = `(current_setting('citus.version', true) IS NOT NULL OR EXISTS (${MANAGED_TABLES}))`

/** SQL condition: some view reads a table that Citus manages. */
export const HAS_VIEWS_ON_CITUS = `EXISTS (SELECT FROM pg_depend WHERE classid = 'pg_rewrite'::regclass
  AND refclassid = 'pg_class'::regclass AND refobjid = ANY (ARRAY(${MANAGED_TABLES})))`

export interface TableOrView extends Name {
  readonly oid: string
  readonly isView: boolean
}

/**
 * The tables that Citus manages, and all materialized views. When it takes over a table and leaves it on the coordinator,
 * as it does one with a foreign key to a reference table, it makes the table and the views above it anew. It fills the
 * materialized ones as if the table were empty.
 */
export async function readCitusTablesAndViews(read: Reader): Promise<TableOrView[]> {
  const [found] = await read("SELECT 1 WHERE to_regclass('pg_catalog.pg_dist_partition') IS NOT NULL")
  const managed = found ? 'ARRAY(SELECT logicalrelid::oid FROM pg_catalog.pg_dist_partition)' : "'{}'::oid[]"
  return read(`SELECT c.oid, ${NAME}, c.relkind = 'm' AS "isView" FROM ${RELATIONS}
    WHERE c.relkind = 'm' OR c.oid = ANY (${managed})`)
}

const SEQUENTIAL = { name: 'citus.multi_shard_modify_mode', value: 'sequential' }

/**
 * Citus refuses to change a view or a function once the transaction has worked on several shards in parallel, so a
 * transaction that may change one has to begin with this. It takes no snapshot.
 */
export const GO_SEQUENTIAL = `SET LOCAL ${SEQUENTIAL.name} = ${SEQUENTIAL.value}`

export const GO_SEQUENTIAL_ON_CITUS = `SELECT pg_catalog.set_config(${text(SEQUENTIAL.name)}, ${text(SEQUENTIAL.value)}, true) WHERE ${HAS_CITUS}`
