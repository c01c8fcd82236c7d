import { isDeepStrictEqual } from 'node:util'
import { FORMAT, metadataTable, readRecords, type ViewRecord } from '../../postgres/catalog/records'
import { isDenied } from '../../postgres/session/server-errors'
import { literal, text } from '../../postgres/sql/literal'
import { display, type Name } from '../../postgres/sql/name'
import type { ViewSession } from '../operation/view-session'
import { ensureMetadataTable, refreshGrant } from './metadata-table'

type Facts = Pick<ViewRecord, 'format' | 'managed' | 'indexes' | 'refreshedAt' | 'down'>

/** New facts about a view, or `null` to forget it. */
export type RecordUpdate = readonly [view: Name, facts: Partial<Facts> | null]

const NO_FACTS: Facts = {
  format: FORMAT.ordinary,
  managed: false,
  indexes: [],
  refreshedAt: null,
  down: null,
}

export async function serverTime(session: ViewSession): Promise<string> {
  const [row] = await session.readPlain<{ now: string }>('SELECT clock_timestamp() AS now')
  return row!.now
}

/** Writes what differs from `records`. With nothing to write, it does not create the table. */
export async function writeRecords(
  session: ViewSession,
  records: ReadonlyMap<string, ViewRecord>,
  updates: readonly RecordUpdate[],
): Promise<void> {
  const forgotten = updates.filter(([{ key }, facts]) => facts === null && records.has(key))
  const rows = updates.flatMap(([{ key, schema, name }, facts]) => {
    const before = records.get(key) ?? NO_FACTS
    const after = { ...before, ...facts }
    if (isDeepStrictEqual(before, after)) return []
    const { format, managed, indexes, refreshedAt, down } = after
    return `(${[schema, name, format, managed, indexes, refreshedAt, down].map(literal).join(', ')})`
  })
  if (rows.length + forgotten.length === 0) return

  const table = metadataTable(session.defaultSchema).key
  if (records.size === 0) await ensureMetadataTable(session)
  session.announce('writing pgviews_metadata')
  if (forgotten.length > 0) {
    const names = forgotten.map(([{ schema, name }]) => `(${text(schema)}, ${text(name)})`)
    await session.execute(`DELETE FROM ${table} WHERE (schema, name) IN (VALUES ${names.join(', ')})`)
  }
  if (rows.length > 0) {
    await session.execute(`
      INSERT INTO ${table} (schema, name, format, managed, indexes, refreshed_at, down) VALUES ${rows.join(', ')}
      ON CONFLICT (schema, name) DO UPDATE SET (format, managed, indexes, refreshed_at, down) =
        (excluded.format, excluded.managed, excluded.indexes, excluded.refreshed_at, excluded.down)`)
  }
}

/**
 * Notes when a view's refresh began. A role may be allowed to refresh and not to write that, be it for row-level
 * security. The refresh then goes unrecorded, with a warning if the caller `countsOnIt`.
 */
export async function recordRefresh(
  session: ViewSession,
  records: ReadonlyMap<string, ViewRecord>,
  view: Name,
  { refreshedAt, countsOnIt = false }: { refreshedAt: string | null; countsOnIt?: boolean },
): Promise<void> {
  const table = metadataTable(session.defaultSchema)
  const update = `UPDATE ${table.key} SET refreshed_at = ${literal(refreshedAt)}
    WHERE (schema, name) = (${text(view.schema)}, ${text(view.name)})`
  session.announce('writing pgviews_metadata')
  const writing = records.has(view.key)
    ? session.executeInSavepoint(update).then(({ rowCount }) => rowCount === 1)
    : session.savepoint(() => writeRecords(session, records, [[view, { refreshedAt }]])).then(() => true)
  const isRecorded = await writing.catch((error: unknown) => {
    if (!isDenied(error)) throw error
  })
  if (isRecorded || !countsOnIt) return
  const problem = `maxAge has no effect on ${display(view)}, since this role cannot record its refreshes`
  const cure = `Let any policy on ${display(table)} admit the role, and run: ${refreshGrant(table, session.environment.user)}`
  const first = records.has(view.key)
    ? ''
    : 'If the view has no record yet, refresh it once as the role that deploys. '
  session.warn(`${problem}. ${first}${cure}`)
}

/** Reads the records of these views as they are now, and writes the updates to them. */
export async function updateRecords(session: ViewSession, updates: readonly RecordUpdate[]): Promise<void> {
  const views = updates.map(([view]) => view)
  if (views.length > 0)
    await writeRecords(session, await readRecords(session.read, session.defaultSchema, views), updates)
}
