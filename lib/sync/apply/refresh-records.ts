// What `pgviews_metadata` keeps of a view's refreshes, and of the fills by syncs and migrations.
import { performance } from 'node:perf_hooks'
import type { ReadingView } from '../../postgres/catalog/beneath'
import type { Reader } from '../../postgres/catalog/reader'
import {
  dataTimeOf,
  type Details,
  FORMAT,
  metadataTable,
  readRecords,
  readVisibleRecords,
  type ViewRecord,
} from '../../postgres/catalog/records'
import { isDenied } from '../../postgres/session/server-errors'
import { literal, text } from '../../postgres/sql/literal'
import { display, fromKey, type Name } from '../../postgres/sql/name'
import { type MaterializedSources, readMaterializedSources } from '../materialized-sources'
import type { ViewSession } from '../operation/view-session'
import { ensureMetadataTable, refreshGrant } from './metadata-table'
import { type Patch, patching, writeOptionalColumn } from './optional-columns'
import { writeRecords } from './records'

/** What is known of some views' new rows before their queries run. */
export interface RefreshStart {
  /** The server's time. */
  readonly refreshedAt: string
  /** The details to note for one of the views, once it has its rows. */
  detailsOf(key: string): Patch<Details>
}

export async function serverTime(read: Reader): Promise<string> {
  const [row] = await read<{ now: string }>('SELECT clock_timestamp() AS now')
  return row!.now
}

/**
 * Call this before the queries of these views run: a source that is refreshed meanwhile must not count as newer than it
 * was. `planned` has the views as a plan will leave them.
 */
export async function startRefresh(
  session: ViewSession,
  keys: readonly string[],
  planned?: ReadonlyMap<string, ReadingView>,
): Promise<RefreshStart> {
  const { readPlain, defaultSchema } = session
  const refreshedAt = await serverTime(readPlain)
  const sourcesOf = keys.length > 0 ? await readMaterializedSources(session, keys, planned) : () => []
  const others = otherSources(keys, sourcesOf).map(fromKey)
  const records = others.length > 0 ? await readVisibleRecords(readPlain, defaultSchema, others) : new Map()
  return refreshStartAt(session, refreshedAt, keys, sourcesOf, records)
}

function otherSources(keys: readonly string[], sourcesOf: MaterializedSources): string[] {
  const refreshed = new Set(keys)
  return [...new Set(keys.flatMap(sourcesOf))].filter((source) => !refreshed.has(source))
}

/** `startRefresh` for a caller that has read the server's time, and the records of the views' sources. */
export function refreshStartAt(
  session: ViewSession,
  refreshedAt: string,
  keys: readonly string[],
  allSourcesOf: MaterializedSources,
  records: ReadonlyMap<string, ViewRecord>,
): RefreshStart {
  const [{ declared }, began, others] = [session, performance.now(), otherSources(keys, allSourcesOf)]
  // A source with a record may be another program's. One with neither that nor a class has no known age, and counts as a table.
  const hasAge = (source: string): boolean =>
    Boolean(declared.get(source)?.materialized || records.has(source))
  const sourcesOf = (key: string): string[] => allSourcesOf(key).filter(hasAge)

  const times = new Map(others.map((key) => [key, dataTimeOf(records.get(key))]))
  const timeOf = (key: string): number | null => {
    if (!times.has(key)) {
      // Views whose `dependencies` form a ring find this, and so have no known age.
      times.set(key, null)
      const beneath = sourcesOf(key).map(timeOf)
      if (beneath.every((time) => time !== null))
        times.set(key, Math.min(Date.parse(session.environment.began), ...beneath))
    }
    return times.get(key) ?? null
  }
  return {
    refreshedAt,
    detailsOf: (key) => ({
      dataTime: timeOf(key),
      durationMs: Math.round(performance.now() - began),
      failures: null,
    }),
  }
}

function isRowOf({ schema, name }: Name): string {
  return `(schema, name) = (${text(schema)}, ${text(name)})`
}

/** Whether neither a missing right nor a policy can make `recording` fail. */
export async function mayRecordAlong(read: Reader, schema: string): Promise<boolean> {
  const table = text(metadataTable(schema).key)
  return (
    (await read(`SELECT WHERE has_table_privilege(${table}, 'UPDATE') AND NOT row_security_active(${table})`))
      .length > 0
  )
}

/** The statement that notes a refresh in a record that has `details`. It can follow the refresh's own in one round trip. */
export function recording(
  { defaultSchema }: ViewSession,
  view: Name,
  { refreshedAt, detailsOf }: RefreshStart,
): string {
  const duration = `round(extract(epoch FROM clock_timestamp() - ${literal(refreshedAt)}) * 1000)`
  const patch = `${literal(detailsOf(view.key))} || jsonb_build_object('durationMs', ${duration})`
  return `UPDATE ${metadataTable(defaultSchema).key} SET refreshed_at = ${literal(refreshedAt)}, ${patching('details', patch)} WHERE ${isRowOf(view)}`
}

/** Whether a write changed a row. A missing right is no failure. */
function isWritten(writing: Promise<{ rowCount: number | null }>): Promise<boolean> {
  return writing.then(
    ({ rowCount }) => rowCount === 1,
    (error: unknown) => (isDenied(error) ? false : Promise.reject(error)),
  )
}

/**
 * Notes a view's refresh. A role may be allowed to refresh and not to write that, be it for row-level security. The
 * refresh then goes unrecorded, with a warning if the caller `countsOnIt`.
 */
export async function recordRefresh(
  session: ViewSession,
  records: ReadonlyMap<string, ViewRecord>,
  view: Name,
  { refreshedAt, detailsOf }: RefreshStart,
  countsOnIt = false,
): Promise<void> {
  const [table, record, details] = [
    metadataTable(session.defaultSchema),
    records.get(view.key),
    detailsOf(view.key),
  ]
  const update = (more = ''): Promise<boolean> =>
    isWritten(
      session.executeInSavepoint(
        `UPDATE ${table.key} SET refreshed_at = ${literal(refreshedAt)}${more} WHERE ${isRowOf(view)}`,
      ),
    )
  const insert = async (): Promise<{ rowCount: number }> => {
    await writeRecords(session, records, [[view, { refreshedAt }]])
    await writeOptionalColumn(session, 'details', new Map([[view, details]]), records)
    return { rowCount: 1 }
  }
  session.announce('writing pgviews_metadata')
  // The table may lack `details`, and a role may have the right to `refreshed_at` alone.
  const isRecorded = record
    ? (record.details !== undefined && (await update(`, ${patching('details', literal(details))}`))) ||
      (await update())
    : await isWritten(session.savepoint(insert))
  if (isRecorded || !countsOnIt) return
  const problem = `maxAge has no effect on ${display(view)}, since this role cannot record its refreshes`
  const cure = `Let any policy on ${display(table)} admit the role, and run: ${refreshGrant(table, session.environment.user)}`
  const first = record ? '' : 'If the view has no record yet, refresh it once as the role that deploys. '
  session.warn(`${problem}. ${first}${cure}`)
}

const MAX_MESSAGE = 2000

/** Notes that a refresh of these views, which began `elapsedMs` ago, has failed, unless another has succeeded since. */
export async function recordFailure(
  session: ViewSession,
  views: readonly Name[],
  message: string,
  elapsedMs: number,
): Promise<void> {
  const { readPlain, defaultSchema } = session
  const records = await readRecords(readPlain, defaultSchema, views)
  // A view that is only mapped has no record before its first refresh.
  for (const { schema, name } of views.filter(({ key }) => !records.has(key))) {
    await ensureMetadataTable(session)
    await session.execute(`INSERT INTO ${metadataTable(defaultSchema).key} (schema, name, format, managed, indexes)
      VALUES (${text(schema)}, ${text(name)}, ${FORMAT.ordinary}, false, '{}') ON CONFLICT DO NOTHING`)
  }
  const failure = {
    message: [...message].slice(0, MAX_MESSAGE).join(''),
    time: Date.parse(await serverTime(readPlain)),
  }
  const patches = views.flatMap((view) => {
    const { age, details } = records.get(view.key) ?? {}
    const failures = { ...failure, count: (details?.failures?.count ?? 0) + 1 }
    return (age ?? Infinity) < elapsedMs ? [] : [[view, { failures }] as const]
  })
  await writeOptionalColumn(session, 'details', new Map(patches), records)
}
