import { isDeepStrictEqual } from 'node:util'
import { FORMAT, metadataTable, readRecords, type ViewRecord } from '../../postgres/catalog/records'
import { literal, text } from '../../postgres/sql/literal'
import type { Name } from '../../postgres/sql/name'
import type { ViewSession } from '../operation/view-session'
import { ensureMetadataTable } from './metadata-table'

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

/** Reads the records of these views as they are now, and writes the updates to them. */
export async function updateRecords(session: ViewSession, updates: readonly RecordUpdate[]): Promise<void> {
  const views = updates.map(([view]) => view)
  if (views.length > 0)
    await writeRecords(session, await readRecords(session.read, session.defaultSchema, views), updates)
}
