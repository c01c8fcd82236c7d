// A run that commits and then fails may leave a view down, or with its new query. The columns that the view used must
// still be guarded when the deploy is tried again, so they are kept in the view's record until a run has completed.
import { keyOfName } from '../../postgres/catalog/fragments'
import { metadataTable, readMetadataAccess, readRecords } from '../../postgres/catalog/records'
import { writeOptionalColumn } from '../../sync/apply/optional-columns'
import type { ViewSession } from '../../sync/operation/view-session'
import type { UsedColumn } from '../catalog/columns'
import type { Run } from '../run'

export async function readKeptColumns({ read, managed, defaultSchema }: Run): Promise<UsedColumn[]> {
  if (managed.size === 0) return []
  const { exists, writable } = await readMetadataAccess(read, defaultSchema!)
  if (!exists || !writable) return []
  // The table may lack the column, which a whole row does not mind.
  const kept = await read<UsedColumn>(`
    SELECT ${keyOfName('schema', 'name')} AS view, guarded.* FROM ${metadataTable(defaultSchema!).key} record,
      jsonb_to_recordset(to_jsonb(record) #> '{details,guarded}') guarded("table" text, number int)`)
  return kept.filter(({ view }) => managed.has(view))
}

/** Keeps these columns in the records of the declared views that used them, in place of any others. */
export async function keepColumns(session: ViewSession, columns: readonly UsedColumn[]): Promise<void> {
  const records = await readRecords(session.readPlain, session.defaultSchema)
  const details = [...records.values()].flatMap((record) => {
    const { guarded: before, ...others } = record.details ?? {}
    const guarded = columns.flatMap(({ view, table, number }) =>
      view === record.key ? { table, number } : [],
    )
    if (!session.managed.has(record.key) || (!before && guarded.length === 0)) return []
    return [[record, guarded.length > 0 ? { ...others, guarded } : others] as const]
  })
  await writeOptionalColumn(session, 'details', new Map(details), records)
}
