import type { DataSource } from 'typeorm'
import { identifier } from '../postgres/sql/name'
import { typeormTables } from '../sync/history'

/** Whether TypeORM wrote this to record a migration, or to record a view or a generated column. */
export function bookkeepingIn(dataSource: DataSource, sql: string): 'migration' | 'metadata' | undefined {
  const [, table] =
    /^(?:INSERT INTO|DELETE FROM) (?:"[^"]+"\.){0,2}("[^"]+")(?:\([\w", ]+\) VALUES \([\w$, ]+\)| WHERE [\w$"= ]+)$/.exec(
      sql,
    ) ?? []
  if (table === undefined) return undefined
  const { migrations, metadata } = typeormTables(dataSource)
  if (table === identifier(migrations.name)) return 'migration'
  return table === identifier(metadata.name) ? 'metadata' : undefined
}
