import type { IndexMetadataArgs } from 'typeorm/metadata-args/IndexMetadataArgs'
import type { MetadataArgsStorage } from 'typeorm/metadata-args/MetadataArgsStorage'
import { MetadataUtils } from 'typeorm/metadata-builder/MetadataUtils'
import type { Report } from '../declare/entities'
import type { Class } from '../declare/options'
import type { ViewFields } from '../declare/projection/projector'
import { optionsOf } from '../declare/registry'
import { didYouMean } from '../errors/did-you-mean'

/** A view has no constraints, so `@Unique` is a unique index. The `unique` of an inherited column is its table's affair. */
export function uniqueIndexes(storage: MetadataArgsStorage, view: Class): IndexMetadataArgs[] {
  if (!optionsOf(view)!.materialized) return []
  return storage
    .filterUniques(MetadataUtils.getInheritanceTree(view))
    .filter((unique) => unique.target === view || 'name' in unique)
    .map(({ name, columns }) => ({ target: view, name, columns, unique: true, synchronize: true }))
}

/** The decorators on a view's own class that ask for what it cannot have. */
export function ignoredConstraints(storage: MetadataArgsStorage, view: Class): string[] {
  const found = {
    '@Unique': optionsOf(view)!.materialized ? [] : storage.filterUniques(view),
    '@Check': storage.filterChecks(view),
    '@Exclusion': storage.filterExclusions(view),
  }
  return Object.entries(found).flatMap(([decorator, uses]) => (uses.length > 0 ? decorator : []))
}

/** The `@Index`es that TypeORM could not build, or that PostgreSQL could not create. */
export function badIndexes(
  indexes: readonly IndexMetadataArgs[],
  view: Class,
  fields: ViewFields,
  report: Report,
): unknown[] {
  const paths = [...fields.own, ...fields.copied].map(({ path }) => path)
  return indexes.filter(({ columns }) => {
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
