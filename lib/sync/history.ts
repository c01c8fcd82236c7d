import type { DataSource, MigrationInterface } from 'typeorm'
import { faultsIn, PgViewsError, reworded } from '../errors/error'
import { sqlState } from '../postgres/session/server-errors'
import { configuredSchema } from '../postgres/session/session'
import { text } from '../postgres/sql/literal'
import { namesOf, qualified, type Reference } from '../postgres/sql/name'
import type { ViewSession } from './operation/view-session'

export interface History {
  /** Whether every migration that the data source lists has run. */
  readonly complete: boolean
  /** The names of the listed migrations that have not run. */
  readonly pending: readonly string[]
  /** A migration that the data source does not list, and that ran after all those that it does. */
  readonly newer?: string
  /** The listed migration that ran last, or will once all have run. */
  readonly last?: string
}

/** TypeORM's own tables, named as its queries name them: with no schema, they are found on the search path. */
export function typeormTables(dataSource: DataSource): Record<'migrations' | 'metadata', Reference> {
  const { driver, options, metadataTableName } = dataSource
  const resolve = (given: string): Reference => {
    const path = driver.buildTableName(given, configuredSchema(dataSource))
    const { schema, tableName: name } = driver.parseTableName(path)
    return path === name ? { name } : { schema, name }
  }
  return {
    migrations: resolve(options.migrationsTableName ?? 'migrations'),
    metadata: resolve(metadataTableName),
  }
}

export function migrationName(migration: MigrationInterface): string {
  return migration.name ?? migration.constructor.name
}

/** The names of the data source's migrations in TypeORM's order, which is by the timestamps that end them. */
export function listedMigrations({ migrations }: DataSource): string[] {
  const timestampOf = (name: string): number => parseInt(name.slice(-13))
  return migrations.map(migrationName).sort((a, b) => timestampOf(a) - timestampOf(b))
}

/** Compares TypeORM's table of migrations with those of the data source. */
export async function readHistory({ readPlain, dataSource }: ViewSession): Promise<History> {
  const table = qualified(typeormTables(dataSource).migrations)
  const exists = (await readPlain(`SELECT WHERE to_regclass(${text(table)}) IS NOT NULL`)).length > 0
  // The IDs give the order in which they ran. Their timestamps do not, since branches merge out of order.
  const recorded = exists ? await readPlain<{ name: string }>(`SELECT name FROM ${table} ORDER BY id`) : []
  const ran = namesOf(recorded)
  const listed = listedMigrations(dataSource)
  const pending = listed.filter((name) => !ran.includes(name))
  const last = pending.at(-1) ?? ran.filter((name) => listed.includes(name)).at(-1)
  const complete = pending.length === 0
  return { complete, pending, last, newer: complete && last !== ran.at(-1) ? ran.at(-1) : undefined }
}

/** The history, or nothing if it cannot be read. The transaction stays usable. */
export function tryHistory(session: ViewSession): Promise<History | undefined> {
  return session.savepoint(() => readHistory(session)).catch(() => undefined)
}

/** The SQLSTATEs of a missing table, column, type, function and schema. */
const MISSING = ['42P01', '42703', '42704', '42883', '3F000']
const MAX_NAMED = 5

function missesSomething({ code, column, cause }: PgViewsError): boolean {
  return code === 'INVALID_SQL' ? MISSING.includes(sqlState(cause)!) : column !== undefined
}

/** Names the first few of these migrations. */
export function nameMigrations(names: readonly string[]): string {
  const more = names.length > MAX_NAMED ? ` and ${names.length - MAX_NAMED} more` : ''
  return names.slice(0, MAX_NAMED).join(', ') + more
}

/** Adds the pending migrations to an error about something that they may create. The transaction must be usable. */
export async function blamePendingMigrations(session: ViewSession, error: unknown): Promise<unknown> {
  if (!(error instanceof PgViewsError) || !faultsIn(error).some(missesSomething)) return error
  const pending = (await tryHistory(session))?.pending ?? []
  if (pending.length === 0) return error
  const excerpt = `The likely cause is that migrations are pending: ${nameMigrations(pending)}. Run them first.`
  return reworded(error, { excerpt })
}
