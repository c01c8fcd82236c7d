// Keeps Bits and flags on the entities that are written.
import type { EntityMetadata, ObjectLiteral } from 'typeorm'
import { bitColumnOf, digitsFor } from './transformer'

/**
 * After a write, TypeORM copies what the database gave back to the entities, and only `save()` goes on to transform it. This
 * does that for bit columns. It starts from `generatedMaps`, which stay raw, so no transformer is given its own output.
 */
export function transformReadBack(
  { columns, connection }: EntityMetadata,
  entities: readonly ObjectLiteral[],
  generatedMaps: readonly ObjectLiteral[],
): void {
  for (const column of columns.filter(({ transformer }) => transformer && bitColumnOf(transformer))) {
    for (const [position, entity] of entities.entries()) {
      const raw: unknown = column.getEntityValue(generatedMaps[position] ?? {})
      if (typeof raw === 'string')
        column.setEntityValue(entity, connection.driver.prepareHydratedValue(raw, column))
    }
  }
}

/** Turns names and bits on an entity into its flags. An UPDATE reads nothing back, so `save()` would leave them. */
export function convertToFlags({ columns }: EntityMetadata, entity: ObjectLiteral): void {
  for (const column of columns) {
    const { transformer, relationMetadata } = column
    // With several transformers, the first is the user's, and the property may hold anything.
    const bitColumn = transformer && !Array.isArray(transformer) ? bitColumnOf(transformer) : undefined
    // In a join column, TypeORM takes any object for the related entity.
    if (!bitColumn?.flags || relationMetadata) continue
    const value = column.getEntityValue(entity)
    if (
      value === null ||
      value === undefined ||
      typeof value === 'function' ||
      value instanceof bitColumn.flags
    )
      continue
    column.setEntityValue(entity, bitColumn.flags.from(digitsFor(bitColumn, value)))
  }
}
