// What `health()` and the schedule know of the materialized views. It is read in one round trip, with no transaction.
import type { DataSource } from 'typeorm'
import { type DeclaredView, type PlacedView, placeViews } from '../declare/declared-view'
import { PgViewsError } from '../errors/error'
import type { Reader } from '../postgres/catalog/reader'
import {
  dataTimeOf,
  type Failures,
  metadataTable,
  requireKnownFormat,
  type ViewRecord,
} from '../postgres/catalog/records'
import { isDenied, sqlState } from '../postgres/session/server-errors'
import { configuredSchema, noSchemaError } from '../postgres/session/session'
import { literal } from '../postgres/sql/literal'
import { identifier, type Name, namesOf, qualified } from '../postgres/sql/name'

/** Times are by the server's clock, in milliseconds since 1970, and `null` if unknown. */
export interface ViewFreshness {
  readonly view: PlacedView
  readonly exists: boolean
  readonly isEmpty: boolean
  /** Its rows show every write that was committed before this time. */
  readonly dataTime: number | null
  /** When its last refresh began. */
  readonly refreshedAt: number | null
  readonly durationMs: number | null
  readonly failures?: Failures
  /** It differs after each refresh or failure that is recorded. */
  readonly version: string
  /** Its owner, if this role may not refresh it. */
  readonly foreignOwner: { readonly name: string; readonly isSuperuser: boolean } | null
}

export interface Freshness {
  readonly now: number
  readonly user: string
  /** `pgviews_metadata`, and what it lacks for this role to note refreshes in it. */
  readonly table: Name
  readonly lacks: 'table' | 'column' | 'right' | null
  readonly views: readonly ViewFreshness[]
  /** All declared views, the plain ones too. */
  readonly declared: ReadonlyMap<string, PlacedView>
}

interface Row extends Pick<Freshness, 'user' | 'lacks'> {
  readonly now: string
  readonly schema: string | null
  readonly records: readonly Omit<ViewRecord, 'key'>[]
  readonly relations: readonly (Omit<Name, 'key'> &
    Pick<ViewFreshness, 'foreignOwner'> & { readonly populated: boolean })[]
}

const TABLE = metadataTable('').name
const MAY_MAINTAIN = `CASE WHEN current_setting('server_version_num')::int >= 170000 THEN has_table_privilege(c.oid, 'MAINTAIN') END`
const UNDEFINED_TABLE = '42P01'
/** A replica's clock may be a little behind. A time that is further ahead is from a wrong clock, and says nothing. */
const CLOCK_TOLERANCE_MS = 5000

/** The table is named as the connection finds it. One in a later schema of the search path is another data source's. */
function query(schema: string | undefined, views: readonly DeclaredView[], hasTable: boolean): string {
  const records = `
    SELECT json_agg(to_jsonb(record) - '{down,fingerprint,indexes}'::text[] || jsonb_build_object('refreshedAt', refreshed_at))
    FROM ${qualified({ schema, name: TABLE })} record WHERE record.tableoid = metadata.oid`
  const mayUpdate = (column: string): string => `has_column_privilege(metadata.oid, '${column}', 'UPDATE')`
  return `
    SELECT clock_timestamp() AS now, current_user AS user, home.name AS schema,
      CASE WHEN metadata.oid IS NULL THEN 'table'
        WHEN NOT EXISTS (SELECT FROM pg_attribute WHERE attrelid = metadata.oid AND attname = 'details') THEN 'column'
        WHEN NOT (${mayUpdate('details')} AND ${mayUpdate('refreshed_at')}) THEN 'right' END AS lacks,
      coalesce(${hasTable ? `(${records}), ` : ''}'[]'::json) AS records,
      ARRAY(
        SELECT json_build_object('schema', nspname, 'name', relname, 'populated', relispopulated, 'foreignOwner', CASE
          WHEN pg_has_role(relowner, 'USAGE') THEN NULL
          WHEN relkind = 'm' AND ${MAY_MAINTAIN} THEN NULL
          ELSE (SELECT json_build_object('name', rolname, 'isSuperuser', rolsuper) FROM pg_roles WHERE oid = relowner) END)
        FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
        WHERE relname = ANY (${literal(namesOf(views))}::name[]) AND relkind IN ('m', 'v')
          AND (nspname = home.name OR nspname = ANY (${literal(views.flatMap((view) => view.schema ?? []))}::name[]))
      ) AS relations
    FROM (SELECT ${schema === undefined ? 'current_schema()' : `${literal(schema)}::name`} AS name) home
      LEFT JOIN pg_class metadata ON metadata.relname = ${literal(TABLE)}
        AND metadata.relnamespace = (SELECT oid FROM pg_namespace WHERE nspname = home.name)`
}

async function readRow(
  read: Reader,
  schema: string | undefined,
  views: readonly DeclaredView[],
): Promise<Row> {
  try {
    return (await read<Row>(query(schema, views, true)))[0]!
  } catch (error) {
    if (sqlState(error) !== UNDEFINED_TABLE && !isDenied(error)) throw error
    const row = (await read<Row>(query(schema, views, false)))[0]!
    if (row.lacks === 'table' || !isDenied(error)) return row
    throw new PgViewsError('PERMISSION_DENIED', {
      problem: `The role ${row.user} may not read ${TABLE}, which tells how old the views are.`,
      nextStep: `Run: ${scheduleGrant(metadataTable(row.schema!), row.user)}`,
      cause: error,
    })
  }
}

/** The statement that lets a role read and note how old the views are. */
export function scheduleGrant(table: Name, role: string): string {
  return `GRANT SELECT, UPDATE (refreshed_at, details) ON ${table.key} TO ${identifier(role)}`
}

export function versionOf(record: Pick<ViewRecord, 'refreshedAt' | 'details'> | undefined): string {
  return `${Date.parse(record?.refreshedAt ?? '')} ${record?.details?.failures?.time}`
}

function freshnessOf(row: Row, declared: readonly DeclaredView[]): Freshness {
  if (row.schema === null) throw noSchemaError()
  const [now, table] = [Date.parse(row.now), metadataTable(row.schema)]
  for (const { format } of row.records) requireKnownFormat(table, format)
  const records = new Map(row.records.map((record) => [qualified(record), record]))
  const relations = new Map(row.relations.map((relation) => [qualified(relation), relation]))
  const known = (time: number | null): number | null =>
    time !== null && time <= now + CLOCK_TOLERANCE_MS ? time : null
  const placed = placeViews(declared, row.schema).declared
  const views = [...placed.values()]
    .filter(({ materialized }) => materialized)
    .map((view) => {
      const [record, relation] = [records.get(view.key), relations.get(view.key)]
      const filled = relation?.populated ? record : undefined
      return {
        view,
        exists: relation !== undefined,
        isEmpty: !relation?.populated,
        dataTime: known(dataTimeOf(filled)),
        refreshedAt: known(Date.parse(filled?.refreshedAt ?? '')),
        durationMs: filled?.details?.durationMs ?? null,
        failures: record?.details?.failures,
        version: versionOf(record),
        foreignOwner: relation?.foreignOwner ?? null,
      }
    })
  return { now, user: row.user, table, lacks: row.lacks, views, declared: placed }
}

/** It waits for no lock but on `pgviews_metadata`, and writes nothing. A read that fails must leave `read` usable. */
export async function readFreshness(
  read: Reader,
  dataSource: DataSource,
  declared: readonly DeclaredView[],
): Promise<Freshness> {
  const materialized = declared.filter((view) => view.materialized)
  return freshnessOf(await readRow(read, configuredSchema(dataSource), materialized), declared)
}
