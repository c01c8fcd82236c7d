import type { DataSource } from 'typeorm'
import { identifier } from '../postgres/sql/name'
import { migrationsTable } from '../sync/history'

export function bookkeepingTables(dataSource: DataSource): string[] {
  return [migrationsTable(dataSource), dataSource.metadataTableName]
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
