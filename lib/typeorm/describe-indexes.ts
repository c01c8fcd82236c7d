import type { EntityMetadata } from 'typeorm'
import type { DeclaredIndex } from '../declare/declared-view'
import type { IndexOptions, PgViewOptions } from '../declare/options'
import { derivedName, identifier, truncated } from '../postgres/sql/name'

function columnsNamed(metadata: EntityMetadata, names: string | readonly string[] = []): string[] {
  const list = typeof names === 'string' ? names.split(',').map((name) => name.trim()) : names
  return list.flatMap((name) => {
    const bare = name.startsWith('"') && name.endsWith('"') ? name.slice(1, -1) : name
    const mapped = metadata.findColumnsWithPropertyPath(name).map(({ databaseName }) => databaseName)
    // It may be a column that the query returns and the class does not map, so the server is the judge.
    return mapped.length > 0 ? mapped : bare
  })
}

function fromDecorators(metadata: EntityMetadata): IndexOptions[] {
  return metadata.indices
    .filter(({ synchronize }) => synchronize)
    .map((index) => ({
      name: index.name,
      on: index.columns.map(({ databaseName }) => identifier(databaseName)).join(', '),
      unique: index.isUnique,
      using: index.type ?? (index.isSpatial ? 'gist' : undefined),
      where: index.where,
    }))
}

export function incrementalKey(
  metadata: EntityMetadata,
  { incremental, concurrentIndex }: PgViewOptions,
): string[] | undefined {
  if (!incremental) return undefined
  const candidates = [
    columnsNamed(metadata, incremental === true ? [] : incremental.key),
    metadata.primaryColumns.map(({ databaseName }) => databaseName),
    columnsNamed(metadata, concurrentIndex),
  ]
  return [...new Set(candidates.find(({ length }) => length > 0)?.map((name) => truncated(name)))]
}

/** A refresh looks rows up by their key, so an incremental view gets an index on that, unless one begins with it. */
function keyIndex(key: readonly string[], declared: readonly IndexOptions[]): IndexOptions[] {
  const on = key.map(identifier).join(', ')
  const serves = (index: IndexOptions): boolean =>
    `${index.on},`.startsWith(`${on},`) && !index.where && !index.using
  return key.length === 0 || declared.some(serves) ? [] : [{ on }]
}

/** `concurrentIndex`, `indexes` and `@Index` in one form. */
export function describeIndexes(metadata: EntityMetadata, options: PgViewOptions): DeclaredIndex[] {
  const { concurrentIndex, indexes = [] } = options
  const concurrentColumns = columnsNamed(metadata, concurrentIndex)
  const concurrent: IndexOptions[] = concurrentIndex
    ? [{ on: concurrentColumns.map(identifier).join(', '), unique: true }]
    : []
  const declared = [...concurrent, ...indexes, ...fromDecorators(metadata)]
  const key = incrementalKey(metadata, options) ?? []
  const [forKey] = keyIndex(key, declared)
  return [...declared, ...(forKey ? [forKey] : [])].map((index) => {
    const { on, unique = false, using = 'btree', where = null, include, tablespace = null } = index
    const includedColumns = columnsNamed(metadata, include)
    const included = include ? ` INCLUDE (${includedColumns.map(identifier).join(', ')})` : ''
    // The line break ends a comment that the key list may have.
    const body = `USING ${identifier(using.toLowerCase())} (${on}\n)${included}`
    const name =
      index.name ?? derivedName(metadata.tableName, JSON.stringify([metadata.tableName, unique, body, where]))
    const columns = [
      ...(index === concurrent[0] ? concurrentColumns : index === forKey ? key : []),
      ...includedColumns,
    ].map((column) => truncated(column))
    return { name, unique, body, where, tablespace, columns }
  })
}
