// The columns of `pgviews_metadata` that came after its first format. An older table may lack them and never get them,
// so nothing that goes into them is essential.
import { isDeepStrictEqual } from 'node:util'
import { metadataTable, type ViewRecord } from '../../postgres/catalog/records'
import { readPublications } from '../../postgres/catalog/relations'
import { isLockFailure, isStatementFault } from '../../postgres/session/server-errors'
import { literal } from '../../postgres/sql/literal'
import type { Name } from '../../postgres/sql/name'
import { lockTimeoutSetting, setLocally } from '../../postgres/sql/settings'
import type { ViewSession } from '../operation/view-session'

type OptionalColumn = 'fingerprint' | 'details'

/**
 * The statements that give the table a column. Nothing if it cannot get one: that would stop a logical subscriber that
 * lacks it, and only the table's owner may add it.
 */
async function columnStatements(session: ViewSession, column: OptionalColumn): Promise<string[] | undefined> {
  const table = metadataTable(session.defaultSchema)
  const [state] = await session.readPlain<{ has: boolean; mayAdd: boolean }>(`
    SELECT EXISTS (SELECT FROM pg_attribute WHERE attrelid = c.oid AND attname = ${literal(column)}) AS has,
      pg_has_role(relowner, 'USAGE') AS "mayAdd"
    FROM pg_class c WHERE oid = to_regclass(${literal(table.key)}) AND has_table_privilege(oid, 'UPDATE')`)
  if (state?.has) return []
  if (!state?.mayAdd || (await readPublications(session.readPlain, table)).length > 0) return undefined
  return [`ALTER TABLE ${table.key} ADD COLUMN IF NOT EXISTS ${column} jsonb`]
}

/** Writes the values that differ from `records`, and adds the column if need be. A lock or a missing right is no failure. */
export async function writeOptionalColumn<Column extends OptionalColumn>(
  session: ViewSession,
  column: Column,
  values: ReadonlyMap<Name, ViewRecord[Column]>,
  records: ReadonlyMap<string, ViewRecord>,
): Promise<void> {
  const rows = [...values]
    .filter(([{ key }, value]) => !isDeepStrictEqual(records.get(key)?.[column], value))
    .map(([{ schema, name }, value]) => ({ schema, name, value }))
  if (rows.length === 0) return
  const update = `
    UPDATE ${metadataTable(session.defaultSchema).key} record SET ${column} = new.value
    FROM json_to_recordset(${literal(JSON.stringify(rows))}) AS new(schema text, name text, value jsonb)
    WHERE (record.schema, record.name) = (new.schema, new.name)`
  const [briefly, asBefore] = [50, session.lockTimeout].map((limit) => setLocally(lockTimeoutSetting(limit)))
  // Readers may be waiting for this transaction, so it takes few round trips.
  const write = async (): Promise<void> => {
    const hasColumn = [...records.values()].some((record) => record[column] !== undefined)
    const statements = hasColumn ? [] : await columnStatements(session, column)
    if (statements) await session.execute([briefly, ...statements, update, asBefore].join(';'))
  }
  await session.savepoint(write).catch((error: unknown) => {
    if (!isLockFailure(error) && !isStatementFault(error)) throw error
  })
}
