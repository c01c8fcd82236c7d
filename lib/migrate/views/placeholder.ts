import { collated, type Column } from '../../postgres/catalog/shapes'
import { text } from '../../postgres/sql/literal'
import { display, identifier, type Name } from '../../postgres/sql/name'

const MARK = 'is a placeholder of pgviews-typeorm'

/** Whether a definition is a placeholder's, or an error message comes from reading one. */
export function isPlaceholder(definition: string): boolean {
  return definition.includes(MARK)
}

/** A query with these columns that depends on no table. Planning it fails, with a message that says why. */
export function placeholderQuery(view: Name, columns: readonly Column[]): string {
  const nulls = columns.map(
    (column) => `${collated(`NULL::${column.type}`, column)} AS ${identifier(column.name)}`,
  )
  const message = `${display(view)} ${MARK} at this point of the migration. Use it in a later statement, once it fits its tables.`
  return `SELECT ${nulls.join(', ')} WHERE ${text(message)}::text::integer = 0`
}

/** Whether a column's type or collation is user-defined. PostgreSQL prints its own without a schema. */
export function hasUserType({ type, collation }: Column): boolean {
  return `${type} ${collation}`.includes('.')
}

/** Makes these columns `text`, so that their types can be dropped. */
export function asText(columns: readonly Column[], chosen = hasUserType): Column[] {
  return columns.map((column) => (chosen(column) ? { ...column, type: 'text', collation: null } : column))
}
