import type { DataSource, EntityMetadata } from 'typeorm'
import type { MetadataArgsStorage } from 'typeorm/metadata-args/MetadataArgsStorage'
import { viewOptionFaults } from '../declare/check-options'
import { nameClashes } from '../declare/declared-view'
import { EntityLookup, type Report } from '../declare/entities'
import type { Class } from '../declare/options'
import { optionsOf, requirePostgres, setDeclaredViews } from '../declare/registry'
import { didYouMean } from '../errors/did-you-mean'
import { PgViewsError, throwTogether } from '../errors/error'
import { copyAllDecorations } from '../projection/decorations'
import { projectedStorage } from '../projection/projected-storage'
import { Projector, type ViewFields } from '../projection/projector'
import { warn } from '../session/log'
import { describeView } from './describe-view'
import { migrationOptionsOf } from './subscriber'

/** The `@Index`es that TypeORM could not build, or that PostgreSQL could not create. */
function badIndexes(
  storage: MetadataArgsStorage,
  view: Class,
  fields: ViewFields,
  report: Report,
): unknown[] {
  const paths = [...fields.own, ...fields.copied].map(({ path }) => path)
  return storage.filterIndices(view).filter(({ columns }) => {
    if (!optionsOf(view)!.materialized) {
      report({
        problem: '@Index is for materialized views.',
        nextStep: 'Remove it, or use @PgMaterializedView.',
      })
      return true
    }
    const unknown = Array.isArray(columns) ? columns.filter((path) => !paths.includes(path.trim())) : []
    for (const column of unknown) {
      const nextStep = didYouMean(column, paths, 'Add a @ViewColumn for it, or project it.')
      report({ problem: `@Index names "${column}", which is not a property of the class.`, nextStep, column })
    }
    return unknown.length > 0
  })
}

/** PostgreSQL has no foreign keys to or from a view. */
function detachViews(metadatas: readonly EntityMetadata[]): void {
  for (const metadata of metadatas) {
    metadata.foreignKeys = metadata.foreignKeys.filter(
      (key) => !optionsOf(metadata.target) && !optionsOf(key.referencedEntityMetadata.target),
    )
    // With no foreign key the row may be missing; and TypeORM's check for required relations fails on views.
    for (const relation of metadata.relations) {
      if (optionsOf(relation.inverseEntityMetadata.target)) relation.isNullable = true
    }
  }
}

function warnOfKeyless(dataSource: DataSource, metadatas: readonly EntityMetadata[]): void {
  const related = metadatas.flatMap(({ relations }) =>
    relations.flatMap((relation) => [relation.entityMetadata, relation.inverseEntityMetadata]),
  )
  for (const { target, name, primaryColumns } of new Set(related)) {
    if (!optionsOf(target) || primaryColumns.length > 0) continue
    const cure =
      'Give it one, as in @PrimaryColumn() id!: number. If the data has none, select row_number() OVER () AS id.'
    warn(
      dataSource,
      `${name} is in a relation and has no key, so TypeORM can fail to load it or merge its rows. ${cure}`,
    )
  }
}

/** Runs TypeORM's `build` with projections in place, and records the data source's declared views. */
export function buildWithViews(
  dataSource: DataSource,
  shared: MetadataArgsStorage,
  classes: readonly unknown[],
  build: (storage: MetadataArgsStorage) => EntityMetadata[],
): EntityMetadata[] {
  requirePostgres(dataSource)
  const faults: PgViewsError[] = []
  const reporterFor =
    ({ name: view }: Class): Report =>
    (fault) =>
      faults.push(
        new PgViewsError('INVALID_DECLARATION', { ...fault, view, problem: `${view}: ${fault.problem}` }),
      )

  const lookup = new EntityLookup(dataSource, shared, classes)
  const projector = new Projector(lookup, dataSource.namingStrategy, reporterFor)
  const fields = new Map<Class, ViewFields>()
  const wellFormed = new Set<unknown>()
  const skippedIndexes = new Set<unknown>()
  for (const view of new Set(classes.filter(optionsOf) as Class[])) {
    const optionFaults = viewOptionFaults(optionsOf(view)!)
    optionFaults.forEach(reporterFor(view))
    if (optionFaults.length === 0) wellFormed.add(view)
    fields.set(view, projector.project(view))
    for (const index of badIndexes(shared, view, fields.get(view)!, reporterFor(view)))
      skippedIndexes.add(index)
  }

  const indices = shared.indices.filter((index) => !skippedIndexes.has(index))
  let metadatas: EntityMetadata[]
  try {
    metadatas = build(Object.assign(projectedStorage(shared, fields), { indices }))
  } catch (error) {
    throwTogether(faults)
    throw error
  }
  const views = metadatas
    .filter(({ target }) => wellFormed.has(target))
    .map((metadata) => describeView(metadata, lookup, reporterFor(metadata.target as Class)))
  throwTogether([...faults, ...nameClashes(views)])
  const unserved = views.find(({ refreshOn }) => refreshOn.length > 0 && !migrationOptionsOf(dataSource))
  if (unserved)
    warn(
      dataSource,
      `${unserved.target.name} has refreshOn, which does nothing without PgViewsSubscriber in subscribers.`,
    )
  warnOfKeyless(dataSource, metadatas)
  copyAllDecorations(projector.done)
  detachViews(metadatas)
  setDeclaredViews(dataSource, views)
  return metadatas
}
