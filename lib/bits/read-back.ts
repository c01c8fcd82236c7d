import type { EntityMetadata, ObjectLiteral } from 'typeorm'
import { bitColumnOf } from './transformer'

/**
 * After a write, TypeORM copies what the database gave back to the entities, and only `save()` goes on to transform it. This
 * does that for bit columns. It starts from `generatedMaps`, which stay raw, so no transformer is given its own output.
 */
export function transformReadBack(
  { columns, connection }: EntityMetadata,
  entities: readonly ObjectLiteral[],
  generatedMaps: readonly ObjectLiteral[],
): void {
  for (const column of columns.filter(({ transformer }) => bitColumnOf(transformer))) {
    for (const [position, entity] of entities.entries()) {
      const raw: unknown = column.getEntityValue(generatedMaps[position] ?? {})
      if (typeof raw === 'string')
        column.setEntityValue(entity, connection.driver.prepareHydratedValue(raw, column))
    }
  }
}
