// The statements for a store, and for the view that shows its rows.
import type { Parts, SavedState } from '../../postgres/catalog/parts'
import { text } from '../../postgres/sql/literal'
import { display, identifier, type Name } from '../../postgres/sql/name'

export type PartNames = Pick<Parts, 'rows' | 'query'>

/**
 * The subquery makes PostgreSQL refuse writes. The mention of the query's view costs a reader nothing, and ties the
 * view to it: whatever drops the query with CASCADE drops the view too.
 */
export function outerQuery(
  view: Name,
  { rows, query }: PartNames,
  columns: readonly string[],
  populated: boolean,
): string {
  const message = `materialized view ${display(view)} has not been populated. Refresh it with pgviews-typeorm.`
  const conditions = [
    `${text(query.key)}::regclass IS NOT NULL`,
    ...(populated ? [] : [`${text(message)}::text::integer = 0`]),
  ]
  return `SELECT * FROM (SELECT ${columns.map(identifier).join(', ')} FROM ${rows.key}) stored WHERE ${conditions.join(' AND ')}`
}

export function saveState({ query }: PartNames, state: SavedState): string {
  return `COMMENT ON VIEW ${query.key} IS ${text(JSON.stringify(state))}`
}

/** For after its view was dropped. Its own captures stay, since dropping a trigger closes a table to its readers. */
export function dropStore({ rows, query }: PartNames): string[] {
  return [`DROP VIEW ${query.key}`, `DROP TABLE ${rows.key}`]
}
