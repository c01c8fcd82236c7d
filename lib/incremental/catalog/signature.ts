// Rows can change without a trigger firing: by a rewrite, a partition that comes or goes, a trigger that was off for a
// while, or a function that means something else now. Each of these leaves a trace in the catalogs.
import { digestOf, FIRST_USER_OID, rowsAsText } from '../../postgres/catalog/fragments'
import type { Reader } from '../../postgres/catalog/reader'
import { literal } from '../../postgres/sql/literal'
import { inheritorsOf } from './sources'

/** The OIDs of all that an incremental view's rows rest on. */
export interface Basis {
  /** The view's tables, with their partitions, and the plain views in between. */
  readonly sources: readonly string[]
  /** The numbers of the columns that it reads, by table. A table whose whole row it reads has `null`. */
  readonly columns: Readonly<Record<string, readonly number[] | null>>
  readonly rows: string
  readonly logs: readonly string[]
  /** The functions that the query calls, and those of the captures' triggers. */
  readonly functions: readonly string[]
  readonly types: readonly string[]
  /** The query runs code or a text search that looks things up by name. Any function, enum or dictionary may matter. */
  readonly bindsLate: boolean
}

export interface Signature {
  /** A digest of all that changes rows with no trigger firing. If it differs, the logs cannot be trusted. */
  readonly facts: string
  /** A digest of the tables' names and indexes. If only it differs, the logs hold, but the recipe is out of date. */
  readonly paths: string
}

function oids(list: readonly string[]): string {
  return `${literal(list)}::oid[]`
}

function digest(lists: readonly (readonly [columns: string, from: string])[]): string {
  return digestOf(["current_setting('server_version_num')", ...lists.map((list) => rowsAsText(...list))], 32)
}

const LATE_BOUND = [
  [
    'oid, xmin',
    `pg_proc WHERE oid >= ${FIRST_USER_OID} AND prorettype NOT IN ('trigger'::regtype, 'void'::regtype)
      AND proname NOT LIKE 'pgviews%' AND NOT pg_is_other_temp_schema(pronamespace) AND pronamespace <> pg_my_temp_schema()`,
  ],
  ['oid, xmin', 'pg_enum'],
  ['oid, xmin', `pg_ts_dict WHERE oid >= ${FIRST_USER_OID}`],
  ['mapcfg, xmin', `pg_ts_config_map WHERE mapcfg >= ${FIRST_USER_OID}`],
] as const

export async function readSignature(read: Reader, basis: Basis): Promise<Signature> {
  return (await read<Signature>(signatureQuery(basis)))[0]!
}

/** Digests the catalog rows of a basis, with no lock. A row's `xmin` shows a write even if that was changed back. */
export function signatureQuery(basis: Basis): string {
  const { sources, columns, rows, logs, functions, types, bindsLate } = basis
  const FAMILY = 'ANY (members)'
  const isRead = Object.entries(columns).map(
    ([table, numbers]) =>
      `attrelid = ${literal(table)} AND ${numbers ? `attnum = ANY (${literal(numbers)})` : 'attnum > 0'}`,
  )
  // PostgreSQL truncates a partition that this transaction made or emptied in place, with no trigger and no new file.
  const inPlace = 'CASE WHEN relispartition AND age(xmin) <= 0 THEN statement_timestamp() END'
  const facts = digest([
    [
      `oid, relfilenode, relkind, relrowsecurity, relforcerowsecurity, ${inPlace}`,
      `pg_class WHERE oid = ${FAMILY}`,
    ],
    ['oid, relfilenode', `pg_class WHERE oid = ${literal(rows)}`],
    [
      'oid, relfilenode, xmin, (SELECT xmin FROM pg_namespace WHERE oid = relnamespace)',
      `pg_class WHERE oid = ANY (${oids(logs)})`,
    ],
    ['inhrelid, xmin', `pg_inherits WHERE inhrelid = ${FAMILY}`],
    ['oid, xmin', `pg_rewrite WHERE ev_class = ${FAMILY} AND rulename = '_RETURN'`],
    ['oid, xmin', `pg_trigger WHERE tgrelid = ${FAMILY} AND tgfoid = ANY (${oids(functions)})`],
    [
      "attrelid, attnum, xmin, CASE WHEN attgenerated <> '' THEN (SELECT oid FROM pg_attrdef WHERE (adrelid, adnum) = (attrelid, attnum)) END",
      `pg_attribute WHERE attrelid = ANY (${oids(sources)}) AND (${[...isRead, 'false'].join(' OR ')})`,
    ],
    ['oid, xmin', `pg_proc WHERE oid = ANY (${oids(functions)})`],
    ...(bindsLate ? LATE_BOUND : []),
    ...(types.length > 0
      ? ([
          ['oid::regtype', `pg_type WHERE oid = ANY (${oids(types)})`],
          ['oid, xmin', `pg_enum WHERE enumtypid = ANY (${oids(types)})`],
          [
            'attrelid, attnum, attname, atttypid',
            `pg_attribute WHERE attrelid = ANY (ARRAY(SELECT typrelid FROM pg_type WHERE oid = ANY (${oids(types)}) AND typrelid <> 0))`,
          ],
        ] as const)
      : []),
  ])
  const paths = digest([
    ['oid, relname, relnamespace::regnamespace', `pg_class WHERE oid = ${FAMILY} AND relkind <> 'v'`],
    ['indexrelid, indisvalid', `pg_index WHERE indrelid = ${FAMILY}`],
  ])
  return `SELECT ${facts} AS facts, ${paths} AS paths FROM (SELECT ARRAY(${inheritorsOf(oids(sources))}) AS members OFFSET 0) family`
}
