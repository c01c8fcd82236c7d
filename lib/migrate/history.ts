import type { DataSource } from 'typeorm'
import { configuredSchema } from '../apply/scope'
import type { Reader } from '../catalog/reader'
import { text } from '../sql/literal'
import { qualified } from '../sql/name'

export interface History {
  /** Whether every migration that the data source lists has run. */
  readonly complete: boolean
  /** A migration that has run, and is newer than any that the data source lists. */
  readonly newer?: string
}

/** Compares TypeORM's table of migrations with those of the data source. */
export async function readHistory(read: Reader, dataSource: DataSource): Promise<History> {
  const table = qualified({
    schema: configuredSchema(dataSource),
    name: dataSource.options.migrationsTableName ?? 'migrations',
  })
  const exists = (await read(`SELECT WHERE to_regclass(${text(table)}) IS NOT NULL`)).length > 0
  const recorded = exists
    ? await read<{ name: string; timestamp: number }>(`SELECT name, "timestamp" FROM ${table}`)
    : []
  const names = new Set(recorded.map(({ name }) => name))
  const listed = dataSource.migrations.map((migration) => migration.name ?? migration.constructor.name)
  // TypeORM takes a migration's time from the last 13 digits of its name.
  const newest = Math.max(0, ...listed.map((name) => parseInt(name.slice(-13), 10)))
  return {
    complete: listed.every((name) => names.has(name)),
    newer: recorded.find(({ timestamp }) => timestamp > newest)?.name,
  }
}
