import type { DataSource } from 'typeorm'
import { configuredSchema } from '../session/scope'
import type { Session } from '../session/session'
import { text } from '../sql/literal'
import { identifier, qualified } from '../sql/name'

export interface History {
  /** Whether every migration that the data source lists has run. */
  readonly complete: boolean
  /** A migration that the data source does not list, and that ran after all those that it does. */
  readonly newer?: string
}

function migrationsTable({ options }: DataSource): string {
  return options.migrationsTableName ?? 'migrations'
}

export function bookkeepingTables(dataSource: DataSource): string[] {
  return [migrationsTable(dataSource), dataSource.metadataTableName]
}

/** Compares TypeORM's table of migrations with those of the data source. */
export async function readHistory({ readPlain, dataSource }: Session): Promise<History> {
  const table = qualified({ schema: configuredSchema(dataSource), name: migrationsTable(dataSource) })
  const exists = (await readPlain(`SELECT WHERE to_regclass(${text(table)}) IS NOT NULL`)).length > 0
  // The IDs give the order in which they ran. Their timestamps do not, since branches merge out of order.
  const recorded = exists ? await readPlain<{ name: string }>(`SELECT name FROM ${table} ORDER BY id`) : []
  const ran = recorded.map(({ name }) => name)
  const listed = dataSource.migrations.map((migration) => migration.name ?? migration.constructor.name)
  const complete = listed.every((name) => ran.includes(name))
  return { complete, newer: complete && !listed.includes(ran.at(-1)!) ? ran.at(-1) : undefined }
}

/** Whether TypeORM wrote this to record a migration, or to record a view or a generated column. */
export function bookkeepingIn(dataSource: DataSource, sql: string): 'migration' | 'metadata' | undefined {
  const [, table] =
    /^(?:INSERT INTO|DELETE FROM) (?:"[^"]+"\.){0,2}("[^"]+")(?:\([\w", ]+\) VALUES \([\w$, ]+\)| WHERE [\w$"= ]+)$/.exec(
      sql,
    ) ?? []
  if (table === identifier(migrationsTable(dataSource))) return 'migration'
  return table === identifier(dataSource.metadataTableName) ? 'metadata' : undefined
}
