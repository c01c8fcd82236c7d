// Why a view can have no class that would pass `check` and mean the same. Each function gives the reason, or nothing.
import type { Name } from '../postgres/sql/name'
import type { ViewSession } from '../sync/operation/view-session'
import type { DescribedView } from './catalog'

/** PostgreSQL prints these constructs without their `=` operator, and looks for one along the search path. */
const BARE_EQUALITY = /\bUSING \(|\bDISTINCT FROM\b|\bNULLIF\(|\bCASE \S/

/** A view's name as its decorator takes it. */
export function withoutPrefix({ dataSource }: ViewSession, { name }: Name): string {
  const prefix = dataSource.options.entityPrefix ?? ''
  return name.startsWith(prefix) ? name.slice(prefix.length) : name
}

export function nameObstacle(session: ViewSession, view: Name, className: string): string | undefined {
  const { schema, name } = view
  const given = withoutPrefix(session, view)
  if (name.includes('.') || (schema !== session.defaultSchema && schema.includes('.')))
    return 'TypeORM takes a dot in a name for the end of a schema'
  if (given.trim() === '' || schema.trim() === '') return 'TypeORM cannot map a blank name'
  const { namingStrategy, options } = session.dataSource
  const table = namingStrategy.tableName(className, given)
  const result = options.entityPrefix ? namingStrategy.prefixTableName(options.entityPrefix, table) : table
  return result === name
    ? undefined
    : `the naming strategy or entityPrefix would turn its name into ${result}`
}

export function operatorObstacle({
  pretty,
  unseenEqualities: [operator],
}: DescribedView): string | undefined {
  if (!operator || !BARE_EQUALITY.test(pretty)) return undefined
  return `its query would lose the operator ${operator}, whose schema is not on the search_path`
}

/** A role that can create nothing at all is not the one that deploys, so its rights say nothing. */
export function rightsObstacle(
  { defaultSchema }: ViewSession,
  { schema }: Name,
  writable: readonly string[],
): string | undefined {
  return writable.includes(defaultSchema) && !writable.includes(schema)
    ? `this role may not create views in the schema ${schema}`
    : undefined
}
