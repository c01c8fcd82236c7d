import type { DataSource, EntityMetadata } from 'typeorm'
import type { IndexMetadataArgs } from 'typeorm/metadata-args/IndexMetadataArgs'
import type { MetadataArgsStorage } from 'typeorm/metadata-args/MetadataArgsStorage'
import { viewOptionFaults } from '../declare/check-options'
import { type DeclaredView, nameClashes } from '../declare/declared-view'
import { EntityLookup, type Report } from '../declare/entities'
import type { Class } from '../declare/options'
import { decorateViews } from '../declare/projection/decorations'
import { projectedStorage } from '../declare/projection/projected-storage'
import { Projector, type ViewFields } from '../declare/projection/projector'
import { optionsOf, requirePostgres } from '../declare/registry'
import { PgViewsError, throwTogether } from '../errors/error'
import { levels } from '../postgres/graph'
import { warn } from '../postgres/session/log'
import { describeView } from './describe-view'
import { badIndexes, ignoredConstraints, uniqueIndexes } from './index-decorators'
import { migrationOptionsOf } from './subscriber'
import { adaptRelations } from './view-relations'
import { viewsOf } from './views-of'

/** Refuses a cycle of `refreshOn`, in which the views would refresh each other for ever. */
function refreshRing(views: readonly DeclaredView[]): PgViewsError[] {
  const following = views.filter(({ refreshOn }) => refreshOn.length > 0)
  const { cycle } = levels(following, ({ target, refreshOn }) =>
    following.filter((other) => other.target !== target && refreshOn.includes(other.target)),
  )
  if (!cycle) return []
  const problem = `refreshOn leads in a ring: ${cycle.map(({ target }) => target.name).join(' -> ')}.`
  const nextStep = 'List only what each view reads.'
  return [new PgViewsError('INVALID_DECLARATION', { view: cycle[0]!.target.name, problem, nextStep })]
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
  const unique: IndexMetadataArgs[] = []
  const skippedIndexes = new Set<unknown>()
  for (const view of new Set(classes.filter(optionsOf) as Class[])) {
    const optionFaults = viewOptionFaults(optionsOf(view)!)
    optionFaults.forEach(reporterFor(view))
    if (optionFaults.length === 0) wellFormed.add(view)
    fields.set(view, projector.project(view))
    const own = uniqueIndexes(shared, view)
    unique.push(...own)
    const indexes = [...shared.filterIndices(view), ...own]
    for (const bad of badIndexes(indexes, view, fields.get(view)!, reporterFor(view))) skippedIndexes.add(bad)
    for (const decorator of ignoredConstraints(shared, view))
      warn(dataSource, `${view.name} has ${decorator}, which does nothing on such a view.`)
  }

  const indices = [...shared.indices, ...unique].filter((index) => !skippedIndexes.has(index))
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
  throwTogether([...faults, ...nameClashes(views), ...refreshRing(views)])
  const unserved = views.find(
    ({ refreshOn }) =>
      refreshOn.some((entity) => !optionsOf(entity)?.materialized) && !migrationOptionsOf(dataSource),
  )
  if (unserved)
    warn(
      dataSource,
      `${unserved.target.name} has refreshOn, which does nothing without PgViewsSubscriber in subscribers.`,
    )
  decorateViews(projector.done)
  adaptRelations(dataSource, metadatas, shared)
  Object.assign(viewsOf(dataSource), { declared: views, lastSeen: undefined })
  return metadatas
}
