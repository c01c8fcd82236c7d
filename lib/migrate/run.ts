import type { Client } from 'pg'
import type { DataSource } from 'typeorm'
import { type PlacedViews, placeViews } from '../declare/declared-view'
import { settingsAsJson } from '../postgres/catalog/environment'
import {
  GO_SEQUENTIAL,
  HAS_CITUS,
  HAS_VIEWS_ON_CITUS,
  readCitusTablesAndViews,
  type TableOrView,
} from '../postgres/catalog/extensions'
import { plainReader, type Reader } from '../postgres/catalog/reader'
import { clientOf } from '../postgres/session/connection'
import { configuredSchema } from '../postgres/session/session'
import { text } from '../postgres/sql/literal'
import { identifier } from '../postgres/sql/name'
import { setLocally } from '../postgres/sql/settings'
import { type Scope, withViewSession } from '../sync/operation/scope'
import type { ViewSession } from '../sync/operation/view-session'
import type { UsedColumn } from './catalog/columns'
import type { MigrationOptions } from './options'
import type { Rehearsal } from './rehearsal'
import { readKeptColumns } from './watch/kept-columns'

/** One run of migrations, a revert or a schema synchronization, on its one connection. */
export interface Run extends PlacedViews {
  readonly kind: 'migrate' | 'revert' | 'synchronize'
  readonly dataSource: DataSource
  readonly options: MigrationOptions
  readonly rehearsal?: Rehearsal
  readonly client: Client
  readonly scope: Scope
  /** Whether the connection was in a transaction of the caller's when the run began. */
  readonly joinsTransaction: boolean
  /** The role that the connection had then, and its settings that decide what a query means. */
  readonly user: string
  readonly settings: Readonly<Record<string, string>>
  /** Whether the last commit leaves the tables as the closing sync will find them, and that has views to look at. */
  readonly checksClosingSync: boolean
  /** Its transactions may change views that Citus keeps copies of, and so have to be sequential. */
  readonly isSequential: boolean
  /** If the server has Citus, its tables and the materialized views before the run. */
  readonly citusRelations?: readonly TableOrView[]
  /** The guarded columns that an earlier run has left, because it did not complete. */
  readonly keptColumns: readonly UsedColumn[]
  /** Reads under the migration's own settings. */
  readonly read: Reader
  /** Runs `work` in a savepoint of the open transaction, under the search path and role from before the run. */
  session<T>(work: (session: ViewSession) => Promise<T>): Promise<T>
}

export interface RunSettings extends Pick<Run, 'kind' | 'options' | 'rehearsal'> {
  /** TypeORM's `synchronize` is to run between these migrations and their closing sync. */
  readonly awaitsSynchronize: boolean
}

interface Identity {
  readonly role: string
  readonly user: string
  readonly login: string
}

/** Runs `work` as the role from before the run. A migration may SET ROLE to one that cannot bring the views back. */
async function asBefore<T>(
  read: Reader,
  { role, user, login }: Identity,
  work: () => Promise<T>,
): Promise<T> {
  const [assumed] = await read<{ role: string }>(`
    SELECT current_setting('role') AS role FROM pg_roles
    WHERE rolname = current_user AND rolname <> ${text(user)} AND session_user = ${text(login)} AND NOT rolsuper
      AND pg_has_role(to_regrole(${text(identifier(user))}), oid, 'USAGE')`)
  if (!assumed) return work()
  await read(setLocally({ role }))
  return work().finally(() => read(setLocally(assumed)))
}

/** Sets what a transaction of the migration needs before its first statement. */
export async function readyTransaction(run: Pick<Run, 'client' | 'isSequential'>): Promise<void> {
  if (run.isSequential) await run.client.query(GO_SEQUENTIAL)
}

/** Reads how the connection is set up. The runner of `given` must lead to it directly, not through a guard. */
export async function startRun(
  given: Scope,
  { kind, options, rehearsal, awaitsSynchronize }: RunSettings,
): Promise<Run> {
  const { dataSource, shared, runner } = given
  const client = await clientOf(runner!)
  const read = plainReader(client)
  const [found] = await read<
    NonNullable<Scope['origin']> &
      Identity &
      Pick<Run, 'joinsTransaction' | 'settings'> &
      Record<'hasCitus' | 'hasViewsOnCitus', boolean>
  >(`
    SELECT current_setting('search_path') AS "searchPath", current_schema() AS "currentSchema",
      current_setting('role') AS role, current_user AS user, session_user AS login, ${settingsAsJson()} AS settings,
      transaction_timestamp() <> statement_timestamp() AS "joinsTransaction",
      ${HAS_CITUS} AS "hasCitus", ${HAS_VIEWS_ON_CITUS} AS "hasViewsOnCitus"`)
  const { hasCitus, hasViewsOnCitus, joinsTransaction, searchPath, currentSchema, user, settings } = found!
  const isSequential = shared.declared.some(({ source }) => source !== undefined) ? hasCitus : hasViewsOnCitus
  if (joinsTransaction) await readyTransaction({ client, isSequential })
  const scope = { ...given, nested: true, origin: { searchPath, currentSchema } }
  const defaultSchema = configuredSchema(dataSource) ?? currentSchema
  const views = placeViews(defaultSchema === null ? [] : shared.declared, defaultSchema ?? '')
  return {
    kind,
    dataSource,
    options,
    rehearsal,
    client,
    scope,
    defaultSchema,
    ...views,
    // The transaction around a rehearsal is no part of the deploy.
    joinsTransaction: joinsTransaction && !rehearsal,
    isSequential,
    citusRelations: hasCitus ? await readCitusTablesAndViews(read) : undefined,
    user,
    settings,
    checksClosingSync: kind === 'migrate' && !awaitsSynchronize && views.managed.size > 0,
    keptColumns: await readKeptColumns(read, { ...views, defaultSchema }),
    read,
    session: (work) =>
      asBefore(read, found!, () =>
        withViewSession(scope, { lockTimeout: options.lockTimeout, heedsConnection: true }, work),
      ),
  }
}

/** A transaction of our own between two of the run's. It bypasses TypeORM, whose count of its own must not change. */
export async function inTransaction<T>({ client }: Run, work: () => Promise<T>): Promise<T> {
  await client.query('BEGIN ISOLATION LEVEL READ COMMITTED')
  try {
    const result = await work()
    await client.query('COMMIT')
    return result
  } catch (error) {
    await client.query('ROLLBACK').catch(() => {})
    throw error
  }
}
