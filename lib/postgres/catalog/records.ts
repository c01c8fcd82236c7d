import { PgViewsError } from '../../errors/error'
import { literal } from '../sql/literal'
import { byKey, display, type Name, named, namesOf, qualified } from '../sql/name'
import type { Reader } from './reader'
import type { Snapshot } from './snapshots'

/**
 * The layouts of a row of `pgviews_metadata`. A later one needs a higher number and a migration. The second differs only
 * in its number, which keeps a release that knows no incremental views from undoing one.
 */
export const FORMAT = { ordinary: 1, incremental: 2 } as const

/** What a view and its declaration were when a sync last found them to agree. */
export interface Fingerprint {
  /** The digest of all declarations, and of all else that their names can mean. */
  readonly basis: string
  /** The names of the view's indexes that match its declared ones. */
  readonly indexes: readonly string[]
  /** The digest of the view itself, and of those indexes. */
  readonly view: string
  /** The position of the view among the results of a sync. */
  readonly position: number
}

/** The refreshes of a view that have failed since the last that succeeded. */
export interface Failures {
  readonly count: number
  /** The message of the last one, and when it ended. */
  readonly message: string
  readonly time: number
}

/** What deploys and refreshes note about a view. Times are by the server's clock, in milliseconds since 1970. */
export interface Details {
  /** The last migration of the release that last changed the view, and a digest of that release's declaration. */
  readonly migration?: string
  readonly declaration?: string
  /** The columns that it used before a run of migrations that has not completed. */
  readonly guarded?: Snapshot['guarded']
  /** Its rows show every write to the tables that was committed before this time. */
  readonly dataTime?: number
  /** How long its last refresh took. */
  readonly durationMs?: number
  readonly failures?: Failures
}

/** A row of `pgviews_metadata`: what the catalogs cannot tell about a view. */
export interface ViewRecord extends Name {
  readonly format: number
  /** Whether this package created or adopted it. */
  readonly managed: boolean
  /** The names of the indexes that this package made or adopted. */
  readonly indexes: readonly string[]
  /** When its last refresh began, by the server's clock. */
  readonly refreshedAt: string | null
  /** Milliseconds since `refreshedAt`. */
  readonly age: number | null
  /** What it was, if a migration left it down; or what it is to be, if one left a stand-in. */
  readonly down: Snapshot | null
  /** Absent where the table lacks this column. */
  readonly fingerprint?: Fingerprint | null
  /** Absent where the table lacks this column. */
  readonly details?: Details | null
}

/** A refresh that could not write `details`, such as an earlier release's, has left rows that are no older than it says. */
export function dataTimeOf(record: Pick<ViewRecord, 'refreshedAt' | 'details'> | undefined): number | null {
  const time = Math.min(Date.parse(record?.refreshedAt ?? ''), record?.details?.dataTime ?? NaN)
  return Number.isNaN(time) ? null : time
}

export function formatOf(view: { readonly incremental?: unknown }): number {
  return view.incremental ? FORMAT.incremental : FORMAT.ordinary
}

export function metadataTable(schema: string): Name {
  return named(schema, 'pgviews_metadata')
}

export interface MetadataAccess {
  readonly exists: boolean
  readonly readable: boolean
  /** The current role could write all of it, creating it if need be. */
  readonly writable: boolean
}

export async function readMetadataAccess(read: Reader, schema: string): Promise<MetadataAccess> {
  const [access] = await read<MetadataAccess>(`
    SELECT metadata IS NOT NULL AS exists, coalesce(has_schema_privilege(home, 'USAGE') AND has_table_privilege(metadata, 'SELECT'), false) AS readable,
      coalesce(has_schema_privilege(home, 'USAGE') AND coalesce(has_table_privilege(metadata, 'SELECT') AND has_table_privilege(metadata, 'INSERT')
        AND has_table_privilege(metadata, 'UPDATE'), has_schema_privilege(home, 'CREATE')), false) AS writable
    FROM (
      SELECT home, (SELECT oid FROM pg_class WHERE relname = ${literal(metadataTable(schema).name)} AND relnamespace = home) AS metadata
      FROM (SELECT (SELECT oid FROM pg_namespace WHERE nspname = ${literal(schema)}) AS home OFFSET 0) schema OFFSET 0) found`)
  return access!
}

/** All records, or those with one of these names. */
export async function readRecords(
  read: Reader,
  schema: string,
  only?: readonly Name[],
): Promise<Map<string, ViewRecord>> {
  return (await readMetadataAccess(read, schema)).exists ? readExistingRecords(read, schema, only) : new Map()
}

/** `readRecords` for a refresh, which needs no right on the table. It gives none to a role that may not read them. */
export async function readVisibleRecords(
  read: Reader,
  schema: string,
  only: readonly Name[],
): Promise<Map<string, ViewRecord>> {
  return (await readMetadataAccess(read, schema)).readable
    ? readExistingRecords(read, schema, only)
    : new Map()
}

export function requireKnownFormat(table: Name, format: number | null): void {
  if (format === null || format <= FORMAT.incremental) return
  throw new PgViewsError('METADATA_TOO_NEW', {
    problem: `${display(table)} has format ${format}, and this release reads up to format ${FORMAT.incremental}.`,
    nextStep: 'Upgrade pgviews-typeorm.',
  })
}

async function checkFormat(read: Reader, table: Name): Promise<void> {
  const [newest] = await read<{ format: number | null }>(`SELECT max(format) AS format FROM ${table.key}`)
  requireKnownFormat(table, newest!.format)
}

async function readExistingRecords(
  read: Reader,
  schema: string,
  only?: readonly Name[],
): Promise<Map<string, ViewRecord>> {
  await checkFormat(read, metadataTable(schema))
  return selectRecords(read, metadataTable(schema), only)
}

/** Reads records from a table that is there, in one round trip of a `jointReader`. */
export async function readRecordsJointly(
  read: Reader,
  schema: string,
  only: readonly Name[],
): Promise<Map<string, ViewRecord>> {
  const table = metadataTable(schema)
  return (await Promise.all([checkFormat(read, table), selectRecords(read, table, only)]))[1]
}

async function selectRecords(
  read: Reader,
  table: Name,
  only?: readonly Name[],
): Promise<Map<string, ViewRecord>> {
  const rows = await read<Omit<ViewRecord, 'key'>>(`
    SELECT record.*, refreshed_at AS "refreshedAt",
      extract(epoch FROM clock_timestamp() - refreshed_at) * 1000 AS age
    FROM ${table.key} record ${only ? `WHERE name = ANY (${literal(namesOf(only))})` : ''}
    ORDER BY schema, name`)
  return byKey(rows.map((row) => ({ key: qualified(row), ...row })))
}

/** The views that are down or have a stand-in. None for a role that could not change their records. */
export async function readLeftBehind(read: Reader, schema: string): Promise<(Name & { standIn: boolean })[]> {
  const { exists, writable } = await readMetadataAccess(read, schema)
  if (!exists || !writable) return []
  const rows = await read<Name & { standIn: boolean }>(`
    SELECT schema, name, down ? 'standIn' AS "standIn" FROM ${metadataTable(schema).key} WHERE down IS NOT NULL`)
  return rows.map((row) => ({ ...row, key: qualified(row) }))
}
