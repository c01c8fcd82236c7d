// A run that commits and then fails may leave a view down, or with its new query. The columns that the view used must
// still be guarded when the deploy is tried again, so they are kept in the view's record until a run has completed.
import type { PlacedViews } from '../../declare/declared-view'
import { keyOfName } from '../../postgres/catalog/fragments'
import type { Reader } from '../../postgres/catalog/reader'
import { metadataTable, readMetadataAccess, readRecords } from '../../postgres/catalog/records'
import { writeOptionalColumn } from '../../sync/apply/optional-columns'
import type { ViewSession } from '../../sync/operation/view-session'
import type { ColumnId, UsedColumn } from '../catalog/columns'

export async function readKeptColumns(
  read: Reader,
  { managed, defaultSchema }: PlacedViews,
): Promise<UsedColumn[]> {
  if (managed.size === 0) return []
  const { exists, writable } = await readMetadataAccess(read, defaultSchema!)
  if (!exists || !writable) return []
  // The table may lack `details`, which a whole row does not mind. A view that is down has its columns in `down` too.
  const kept = await read<UsedColumn>(`
    SELECT ${keyOfName('schema', 'name')} AS view, guarded.* FROM ${metadataTable(defaultSchema!).key} record,
      jsonb_to_recordset(coalesce(to_jsonb(record) #> '{details,guarded}', down -> 'guarded')) guarded("table" text, number int)`)
  return kept.filter(({ view }) => managed.has(view))
}

/** The columns among these that one view used, as its record keeps them. */
export function columnsUsedBy(key: string, columns: readonly UsedColumn[]): ColumnId[] {
  return columns.flatMap(({ view, table, number }) => (view === key ? { table, number } : []))
}

/** Keeps these columns in the records of the declared views that used them, in place of any others. */
export async function keepColumns(session: ViewSession, columns: readonly UsedColumn[]): Promise<void> {
  const records = await readRecords(session.readPlain, session.defaultSchema)
  const details = [...records.values()].flatMap((record) => {
    const guarded = columnsUsedBy(record.key, columns)
    return session.managed.has(record.key)
      ? [[record, { guarded: guarded.length > 0 ? guarded : null }] as const]
      : []
  })
  await writeOptionalColumn(session, 'details', new Map(details), records)
}
