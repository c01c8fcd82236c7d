// The partial indexes of `@FlagsColumn`. A decorator cannot know its column's name in the database, so it declares an
// index with no condition, and the condition is filled in once TypeORM has built its metadata.
import { type EntityMetadata, getMetadataArgsStorage } from 'typeorm'

/** The flag's position, by the index's list of properties: TypeORM hands that very array on to its metadata. */
const positions = new WeakMap<object, number>()

/** An index serves only a query that spells its condition in the same way. */
export function isSet(column: string, position: number): string {
  return `get_bit(${column}, ${position}) = 1`
}

export function declareFlagIndex(target: NewableFunction, property: string, position: number): void {
  const columns = [property]
  positions.set(columns, position)
  getMetadataArgsStorage().indices.push({ target, columns, synchronize: true })
}

/** TypeORM compares indexes by name alone, so the name has the position, even if the naming strategy ignores conditions. */
export function completeFlagIndexes(metadatas: readonly EntityMetadata[]): void {
  for (const index of metadatas.flatMap(({ indices }) => indices)) {
    const position = positions.get(index.givenColumnNames!)
    if (position === undefined) continue
    const [{ connection, tableName }, column] = [index.entityMetadata, index.columns[0]!.databaseName]
    index.where = isSet(connection.driver.escape(column), position)
    index.name = connection.namingStrategy.indexName(tableName, [column, `bit${position}`], index.where)
  }
}
