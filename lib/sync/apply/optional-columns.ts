// The columns of `pgviews_metadata` that came after its first format. An older table may lack them and never get them,
// so nothing that goes into them is essential.
import { isDeepStrictEqual } from 'node:util'
import { metadataTable, type ViewRecord } from '../../postgres/catalog/records'
import { readPublications } from '../../postgres/catalog/relations'
import { isLockFailure, isStatementFault } from '../../postgres/session/server-errors'
import { literal } from '../../postgres/sql/literal'
import type { Name } from '../../postgres/sql/name'
import type { ViewSession } from '../operation/view-session'

type OptionalColumn = 'fingerprint' | 'details'

/** New values for some keys of a column's JSON. `null` removes a key. The others stay, since another writer owns them. */
export type Patch<Value> = { readonly [Key in keyof Value]?: Value[Key] | null }

/** The SQL assignment that applies a patch, which is SQL too. */
export function patching(column: OptionalColumn, patch: string): string {
  return `${column} = jsonb_strip_nulls(coalesce(${column}, '{}') || ${patch})`
}

export function addColumn(table: Name, column: OptionalColumn): string {
  return `ALTER TABLE ${table.key} ADD COLUMN IF NOT EXISTS ${column} jsonb`
}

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
  return [addColumn(table, column)]
}

/** Runs `statements`, after adding the column if need be. A lock or a missing right is no failure. */
async function writeBriefly(
  session: ViewSession,
  column: OptionalColumn,
  statements: readonly string[],
  hasColumn = false,
): Promise<void> {
  // Readers may be waiting for this transaction, so it takes few round trips.
  const write = async (): Promise<void> => {
    const first = hasColumn ? [] : await columnStatements(session, column)
    if (first) await session.executeWithLockTimeout(50, [...first, ...statements])
  }
  await session.savepoint(write).catch((error: unknown) => {
    if (!isLockFailure(error) && !isStatementFault(error)) throw error
  })
}

/** Adds the column, if the table lacks it and can get it. */
export function provideOptionalColumn(session: ViewSession, column: OptionalColumn): Promise<void> {
  return writeBriefly(session, column, [])
}

/** Applies the patches that differ from `records`, if the table has the column or can get it. */
export async function writeOptionalColumn<Column extends OptionalColumn>(
  session: ViewSession,
  column: Column,
  patches: ReadonlyMap<Name, Patch<NonNullable<ViewRecord[Column]>>>,
  records: ReadonlyMap<string, ViewRecord>,
): Promise<void> {
  const differs = (patch: object, stored: object): boolean =>
    Object.entries(patch).some(([key, value]) => !isDeepStrictEqual(value, Reflect.get(stored, key) ?? null))
  const rows = [...patches]
    .filter(([{ key }, patch]) => differs(patch, Object(records.get(key)?.[column])))
    .map(([{ schema, name }, patch]) => ({ schema, name, patch }))
  if (rows.length === 0) return
  const update = `
    UPDATE ${metadataTable(session.defaultSchema).key} record SET ${patching(column, 'new.patch')}
    FROM json_to_recordset(${literal(JSON.stringify(rows))}) AS new(schema text, name text, patch jsonb)
    WHERE (record.schema, record.name) = (new.schema, new.name)`
  const hasColumn = [...records.values()].some((record) => record[column] !== undefined)
  await writeBriefly(session, column, [update], hasColumn)
}
