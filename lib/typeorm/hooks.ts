// TypeORM has no event for building metadata or for migrations, so this file wraps the methods that do
// those. For a data source with no @PgView and no PgViewsSubscriber, each wrapper only calls through.
import {
  DataSource,
  DeleteQueryBuilder,
  type EntityMetadata,
  InsertQueryBuilder,
  type QueryBuilder,
  QueryFailedError,
  type QueryRunner,
  UpdateQueryBuilder,
} from 'typeorm'
import type { MetadataArgsStorage } from 'typeorm/metadata-args/MetadataArgsStorage'
import { EntityMetadataBuilder } from 'typeorm/metadata-builder/EntityMetadataBuilder'
import { SoftDeleteQueryBuilder } from 'typeorm/query-builder/SoftDeleteQueryBuilder'
import { RdbmsSchemaBuilder } from 'typeorm/schema-builder/RdbmsSchemaBuilder'
import { declaredViews, optionsOf } from '../declare/registry'
import { PgViewsError } from '../errors'
import type { Run } from '../migrate/run'
import { backgroundOf } from '../pg-views'
import { migrationOptionsOf, ownSubscribers } from './subscriber'

type Method = (...args: never[]) => unknown

function wrap<Host, Key extends keyof Host>(
  prototype: Host,
  key: Key,
  around: (
    host: Host,
    proceed: Extract<Host[Key], Method>,
    ...args: Parameters<Extract<Host[Key], Method>>
  ) => unknown,
): void {
  const original = prototype[key] as Method
  prototype[key] = function (this: Host, ...args: Parameters<Extract<Host[Key], Method>>) {
    return around(this, original.bind(this) as Extract<Host[Key], Method>, ...args)
  } as Host[Key]
}

/** What to do to the next query runner that a data source creates, which is the migration's. */
const awaitingRunner = new WeakMap<DataSource, (runner: QueryRunner) => void>()
/** The data sources inside `initialize()`, and whether a sync is due when it ends. */
const initializing = new WeakMap<DataSource, { syncDue: boolean }>()

async function guarded<T>(dataSource: DataSource, kind: Run['kind'], proceed: () => Promise<T>): Promise<T> {
  const { guardRunner } = await import('./guard-runner')
  awaitingRunner.set(dataSource, (runner) =>
    guardRunner(runner, kind, dataSource, migrationOptionsOf(dataSource)!),
  )
  try {
    return await proceed()
  } catch (error) {
    throw error instanceof QueryFailedError && error.driverError instanceof PgViewsError
      ? error.driverError
      : error
  } finally {
    awaitingRunner.delete(dataSource)
  }
}

async function syncAfterwards(dataSource: DataSource): Promise<void> {
  const { closingSync } = await import('../migrate/closing-sync')
  await closingSync(dataSource, migrationOptionsOf(dataSource)!)
}

function migrateThenSync<T>(
  dataSource: DataSource,
  kind: Run['kind'],
  proceed: () => Promise<T>,
): Promise<T> {
  const work = guarded(dataSource, kind, proceed).then(async (result) => {
    // With both migrationsRun and synchronize, the tables are ready only after the second.
    const startup = initializing.get(dataSource)
    if (startup) startup.syncDue = true
    else await syncAfterwards(dataSource)
    return result
  })
  backgroundOf(dataSource).holdUntil(work)
  return work
}

async function initializeWithSubscriber(
  dataSource: DataSource,
  proceed: () => Promise<DataSource>,
): Promise<DataSource> {
  const startup = { syncDue: false }
  initializing.set(dataSource, startup)
  await proceed().finally(() => initializing.delete(dataSource))
  try {
    if (startup.syncDue) await syncAfterwards(dataSource)
    return dataSource
  } catch (error) {
    // As TypeORM leaves it when a migration fails, so that initialize() can be tried again.
    await dataSource.destroy()
    throw error
  }
}

function refuseWrite(metadata: EntityMetadata | undefined): PgViewsError | undefined {
  const options = optionsOf(metadata?.target)
  if (!options?.readOnly && !options?.materialized) return undefined
  return new PgViewsError('READ_ONLY', {
    view: metadata!.name,
    problem: `${metadata!.name} is a ${options.materialized ? 'materialized' : 'read-only'} view.`,
    nextStep: 'Write to the tables beneath it.',
  })
}

export function installHooks(): void {
  wrap(EntityMetadataBuilder.prototype, 'build', (builder, proceed, classes) => {
    if (!classes?.some(optionsOf)) return proceed(classes)
    // eslint-disable-next-line @typescript-eslint/no-require-imports -- loaded on first use, and build() is synchronous
    const { buildWithViews } = require('./build-metadata') as typeof import('./build-metadata')
    // TypeORM 0.3 calls the data source `connection`.
    const state = builder as unknown as {
      dataSource?: DataSource
      connection: DataSource
      metadataArgsStorage: MetadataArgsStorage
    }
    return buildWithViews(
      state.dataSource ?? state.connection,
      state.metadataArgsStorage,
      classes,
      (storage) => {
        state.metadataArgsStorage = storage
        return proceed(classes)
      },
    )
  })

  // TypeORM's command line empties the subscribers before it runs or reverts migrations.
  wrap(DataSource.prototype, 'setOptions', (dataSource, proceed, options) => {
    const emptied = Array.isArray(options.subscribers) && options.subscribers.length === 0
    const kept = emptied ? ownSubscribers(dataSource) : []
    return proceed(kept.length > 0 ? { ...options, subscribers: kept } : options)
  })

  // Migrations that were generated for a @ViewEntity write to TypeORM's own metadata table, which on a new
  // database TypeORM creates only while there still is a @ViewEntity.
  wrap(RdbmsSchemaBuilder.prototype, 'createMetadataTableIfNecessary', (builder, proceed, runner) => {
    const { connection: dataSource } = runner.manager
    const needed =
      (declaredViews(dataSource).length > 0 || migrationOptionsOf(dataSource)) &&
      dataSource.migrations.some(({ up }) => String(up).includes(dataSource.metadataTableName))
    return needed ? builder['createTypeormMetadataTable'](runner) : proceed(runner)
  })

  wrap(DataSource.prototype, 'initialize', async (dataSource, proceed) =>
    migrationOptionsOf(dataSource) && !initializing.has(dataSource)
      ? initializeWithSubscriber(dataSource, proceed)
      : proceed(),
  )

  wrap(DataSource.prototype, 'runMigrations', (dataSource, proceed, options) =>
    migrationOptionsOf(dataSource) && !options?.fake
      ? migrateThenSync(dataSource, 'migrate', () => proceed(options))
      : proceed(options),
  )

  wrap(DataSource.prototype, 'undoLastMigration', (dataSource, proceed, options) =>
    migrationOptionsOf(dataSource) ? guarded(dataSource, 'revert', () => proceed(options)) : proceed(options),
  )

  wrap(DataSource.prototype, 'synchronize', async (dataSource, proceed, dropFirst) => {
    if (!migrationOptionsOf(dataSource) || !dataSource.isInitialized) return proceed(dropFirst)
    const { checkStockViews } = await import('../declare/stock-views')
    await checkStockViews(dataSource)
    if (dropFirst) await dataSource.dropDatabase()
    return migrateThenSync(dataSource, 'synchronize', () => proceed(false))
  })

  wrap(DataSource.prototype, 'createQueryRunner', (dataSource, proceed, mode) => {
    const runner = proceed(mode)
    awaitingRunner.get(dataSource)?.(runner)
    awaitingRunner.delete(dataSource)
    return runner
  })

  wrap(DataSource.prototype, 'destroy', (dataSource, proceed) =>
    migrationOptionsOf(dataSource) ? backgroundOf(dataSource).idle().then(proceed) : proceed(),
  )

  // Every write ends in one of these, also where listeners are turned off.
  for (const { prototype } of [
    InsertQueryBuilder,
    UpdateQueryBuilder,
    DeleteQueryBuilder,
    SoftDeleteQueryBuilder,
  ]) {
    wrap(prototype as QueryBuilder<object>, 'execute', ({ expressionMap: { mainAlias } }, proceed) => {
      const refusal = refuseWrite(mainAlias?.hasMetadata ? mainAlias.metadata : undefined)
      return refusal ? Promise.reject(refusal) : proceed()
    })
  }
}
