// TypeORM has no event for building metadata or for migrations, so this file wraps the methods that do
// those. For a data source with no @PgView, no bit column and no PgViewsSubscriber, each wrapper only calls through.
import {
  DataSource,
  DeleteQueryBuilder,
  type EntityMetadata,
  InsertQueryBuilder,
  MigrationExecutor,
  type QueryBuilder,
  type QueryRunner,
  UpdateQueryBuilder,
} from 'typeorm'
import type { MetadataArgsStorage } from 'typeorm/metadata-args/MetadataArgsStorage'
import { EntityMetadataBuilder } from 'typeorm/metadata-builder/EntityMetadataBuilder'
import { SubjectChangedColumnsComputer } from 'typeorm/persistence/SubjectChangedColumnsComputer'
import { ReturningResultsEntityUpdator } from 'typeorm/query-builder/ReturningResultsEntityUpdator'
import { SoftDeleteQueryBuilder } from 'typeorm/query-builder/SoftDeleteQueryBuilder'
import { RdbmsSchemaBuilder } from 'typeorm/schema-builder/RdbmsSchemaBuilder'
import { convertToFlags, transformReadBack } from '../bits/entities'
import { completeFlagIndexes } from '../bits/flag-indexes'
import type { Class } from '../declare/options'
import { optionsOf } from '../declare/registry'
import { PgViewsError } from '../errors/error'
import type { DataSourceViews } from './data-source-views'
import { schemaRefusal } from './decorators'
import type { RunRequest } from './run-migrations'
import { migrationOptionsOf, ownSubscribers } from './subscriber'
import { viewsOf } from './views-of'
import { need, requireWrappedMethods, wrap } from './wrap'

/** TypeORM 0.3 calls the data source of an executor or a builder `connection`. Both names are private. */
function dataSourceOf(holder: object): DataSource {
  return Reflect.get(holder, 'dataSource') ?? Reflect.get(holder, 'connection')
}

/** On another kind of database the subscriber does nothing, so one configuration can serve both. */
function isGuarded(dataSource: DataSource): boolean {
  return migrationOptionsOf(dataSource) !== undefined && dataSource.options.type === 'postgres'
}

function guarded<T>(
  request: Omit<RunRequest<T>, 'close'>,
  syncs: () => boolean | Promise<boolean>,
): Promise<T> {
  const { dataSource } = request
  const close = async (sync: () => Promise<void>): Promise<void> => {
    if (!(await syncs())) return
    // With both migrationsRun and synchronize, the tables are ready only after synchronize, so the sync waits.
    const { startup } = viewsOf(dataSource)
    if (startup) startup.sync = sync
    else await sync()
  }
  const work = import('./run-migrations').then(({ guardedRun }) => guardedRun({ ...request, close }))
  viewsOf(dataSource).background.holdUntil(work)
  return work
}

/** Runs one of an executor's methods under a guard. `runMigrations()` and `undoLastMigration()` come here too. */
function guardExecutor<T>(
  executor: MigrationExecutor,
  kind: RunRequest<T>['kind'],
  proceed: () => Promise<T>,
  syncs: () => boolean | Promise<boolean>,
): Promise<T> {
  const state = executor as unknown as { queryRunner?: QueryRunner }
  const [dataSource, runner] = [dataSourceOf(executor), state.queryRunner]
  if (!isGuarded(dataSource)) return proceed()
  const onRunner = (chosen: QueryRunner): Promise<T> => {
    state.queryRunner = chosen
    return proceed().finally(() => (state.queryRunner = runner))
  }
  return guarded({ kind, dataSource, runner, proceed: onRunner }, syncs)
}

async function initializeWithSubscriber(
  dataSource: DataSource,
  proceed: () => Promise<DataSource>,
): Promise<DataSource> {
  const views = viewsOf(dataSource)
  const startup: DataSourceViews['startup'] = (views.startup = {})
  await proceed().finally(() => (views.startup = undefined))
  try {
    await startup.sync?.()
    return dataSource
  } catch (error) {
    // TypeORM destroys the data source when a migration fails, so that initialize() can be tried again. So does this.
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
    const state = builder as unknown as { metadataArgsStorage: MetadataArgsStorage }
    // TypeORM calls build() with no classes for its entity schemas.
    const [schemaTarget] = classes
      ? []
      : state.metadataArgsStorage.tables.map(({ target }) => target as Class).filter(optionsOf)
    if (schemaTarget) throw schemaRefusal(schemaTarget.name)
    const build = (): EntityMetadata[] => {
      const metadatas = proceed(classes)
      completeFlagIndexes(metadatas)
      return metadatas
    }
    if (!classes?.some(optionsOf)) return build()
    requireWrappedMethods()
    // eslint-disable-next-line @typescript-eslint/no-require-imports -- loaded on first use, and build() is synchronous
    const { buildWithViews } = require('./build-metadata') as typeof import('./build-metadata')
    return buildWithViews(dataSourceOf(builder), state.metadataArgsStorage, classes, (storage) => {
      state.metadataArgsStorage = storage
      return build()
    })
  })

  // TypeORM's command line empties the subscribers before it runs or reverts migrations.
  wrap(DataSource.prototype, 'setOptions', (dataSource, proceed, options) => {
    const emptied = Array.isArray(options.subscribers) && options.subscribers.length === 0
    const kept = emptied ? ownSubscribers(dataSource) : []
    return proceed(kept.length > 0 ? { ...options, subscribers: kept } : options)
  })

  // An executor calls this with its runner before it runs or reverts a migration.
  need(RdbmsSchemaBuilder.prototype, 'createTypeormMetadataTable')
  wrap(RdbmsSchemaBuilder.prototype, 'createMetadataTableIfNecessary', async (builder, proceed, runner) => {
    const { connection: dataSource } = runner.manager
    if (viewsOf(dataSource).declared.length > 0 || isGuarded(dataSource)) {
      const { provideMetadataTable } = await import('./typeorm-metadata')
      provideMetadataTable(runner, (on) => builder['createTypeormMetadataTable'](on))
    }
    return proceed(runner)
  })

  wrap(DataSource.prototype, 'initialize', async (dataSource, proceed) => {
    if (isGuarded(dataSource) || Object.values(dataSource.options.entities ?? []).some(optionsOf))
      requireWrappedMethods()
    return migrationOptionsOf(dataSource) && !viewsOf(dataSource).startup
      ? initializeWithSubscriber(dataSource, proceed)
      : proceed()
  })

  wrap(MigrationExecutor.prototype, 'executePendingMigrations', (executor, proceed) =>
    executor.fake ? proceed() : guardExecutor(executor, 'migrate', proceed, () => true),
  )

  // This one runs its migration whatever `fake` says.
  wrap(MigrationExecutor.prototype, 'executeMigration', (executor, proceed, migration) => {
    const wasLast = async (): Promise<boolean> => (await executor.getPendingMigrations()).length === 0
    return guardExecutor(executor, 'migrate', () => proceed(migration), wasLast)
  })

  wrap(MigrationExecutor.prototype, 'undoLastMigration', (executor, proceed) =>
    executor.fake ? proceed() : guardExecutor(executor, 'revert', proceed, () => false),
  )

  wrap(DataSource.prototype, 'synchronize', async (dataSource, proceed, dropFirst) => {
    if (!isGuarded(dataSource) || !dataSource.isInitialized) return proceed(dropFirst)
    const { checkStockViews } = await import('../declare/stock-views')
    const views = viewsOf(dataSource)
    await checkStockViews(dataSource, views.declared)
    if (dropFirst) await dataSource.dropDatabase()
    const onRunner = (runner: QueryRunner): Promise<void> => {
      views.nextRunner = runner
      return proceed(false).finally(() => (views.nextRunner = undefined))
    }
    return guarded({ kind: 'synchronize', dataSource, proceed: onRunner }, () => true)
  })

  wrap(DataSource.prototype, 'createQueryRunner', (dataSource, proceed, mode) =>
    viewsOf(dataSource).createRunner(proceed, mode),
  )

  wrap(DataSource.prototype, 'destroy', (dataSource, proceed) => viewsOf(dataSource).close(proceed))

  // The refreshes in the background need their view, and could deadlock with its DROP.
  wrap(DataSource.prototype, 'dropDatabase', (dataSource, proceed) => {
    const { declared, schedule, background } = viewsOf(dataSource)
    return declared.length > 0 ? schedule.pausedFor(() => background.idle().then(proceed)) : proceed()
  })

  wrap(SubjectChangedColumnsComputer.prototype, 'compute', (_computer, proceed, subjects) => {
    for (const { metadata, entity, canBeUpdated } of subjects)
      if (entity && canBeUpdated) convertToFlags(metadata, entity)
    return proceed(subjects)
  })

  for (const method of ['insert', 'update'] as const) {
    wrap(ReturningResultsEntityUpdator.prototype, method, async (updator, proceed, result, entities) => {
      await proceed(result as never, entities)
      transformReadBack(updator['expressionMap'].mainAlias!.metadata, entities, result.generatedMaps)
    })
  }

  // Every write ends in one of these, also where listeners are turned off.
  const writers = [InsertQueryBuilder, UpdateQueryBuilder, DeleteQueryBuilder, SoftDeleteQueryBuilder]
  for (const { prototype } of writers) {
    wrap(prototype as QueryBuilder<object>, 'execute', ({ expressionMap: { mainAlias } }, proceed) => {
      const refusal = refuseWrite(mainAlias?.hasMetadata ? mainAlias.metadata : undefined)
      return refusal ? Promise.reject(refusal) : proceed()
    })
  }
}
