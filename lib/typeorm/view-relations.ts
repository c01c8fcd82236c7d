// TypeORM treats a relation to a view as one to a table. These are the ways in which that does not hold.
import type { DataSource, EntityMetadata } from 'typeorm'
import type { MetadataArgsStorage } from 'typeorm/metadata-args/MetadataArgsStorage'
import type { RelationMetadata } from 'typeorm/metadata/RelationMetadata'
import type { RelationOptions } from 'typeorm/decorator/options/RelationOptions'
import { isReadOnlyView, optionsOf } from '../declare/registry'
import { warn } from '../postgres/session/log'

const NOT_PERSISTED = {
  persistenceEnabled: false,
  isCascadeInsert: false,
  isCascadeUpdate: false,
  isCascadeRemove: false,
  isCascadeSoftRemove: false,
  isCascadeRecover: false,
} satisfies Partial<RelationMetadata>

/** Removes the foreign keys to and from views, which PostgreSQL cannot have. */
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

function keylessWarnings(relations: readonly RelationMetadata[]): string[] {
  const cure =
    'Give it one, as in @PrimaryColumn() id!: number. If the data has none, select row_number() OVER () AS id.'
  return relations
    .flatMap((relation) => [relation.entityMetadata, relation.inverseEntityMetadata])
    .filter(({ target, primaryColumns }) => optionsOf(target) && primaryColumns.length === 0)
    .map(
      ({ name }) =>
        `${name} is in a relation and has no key, so TypeORM can fail to load it or merge its rows. ${cure}`,
    )
}

/** The options as they were written. The metadata has defaults in place of those that were left out. */
function givenOptions(storage: MetadataArgsStorage, relation: RelationMetadata | undefined): RelationOptions {
  const isIt = ({ target, propertyName }: Pick<RelationMetadata, 'target' | 'propertyName'>): boolean =>
    target === relation?.target && propertyName === relation.propertyName
  return storage.relations.find(isIt)?.options ?? {}
}

/**
 * `save()` makes the rows on the other side of these relations match the entity's property. A view's rows change without
 * anyone touching that property, and would then be "repaired". Gives the warnings for views that can be written to.
 */
function stopWritesThrough(relations: readonly RelationMetadata[], storage: MetadataArgsStorage): string[] {
  return relations.flatMap((relation) => {
    const { target, propertyName, inverseEntityMetadata: view, entityMetadata: owner } = relation
    if (!(relation.isOneToMany || relation.isOneToOneNotOwner) || !optionsOf(view.target)) return []
    if (givenOptions(storage, relation).persistence !== undefined && relation.persistenceEnabled) return []
    if (isReadOnlyView(view.target)) Object.assign(relation, NOT_PERSISTED)
    if (!relation.persistenceEnabled || isReadOnlyView(owner.target)) return []
    if (givenOptions(storage, relation.inverseRelation).orphanedRowAction) return []
    const property = `${typeof target === 'string' ? target : target.name}.${propertyName}`
    const risk = `so save() clears the foreign key of a row that has entered the view since the property was loaded`
    const cure = 'Give the relation persistence: false, or persistence: true if you mean to write through it.'
    return `${property} leads to the writable view ${view.name}, ${risk}. ${cure}`
  })
}

export function adaptRelations(
  dataSource: DataSource,
  metadatas: readonly EntityMetadata[],
  storage: MetadataArgsStorage,
): void {
  const relations = metadatas.flatMap((metadata) => metadata.relations)
  detachViews(metadatas)
  for (const warning of new Set([...keylessWarnings(relations), ...stopWritesThrough(relations, storage)]))
    warn(dataSource, warning)
}
