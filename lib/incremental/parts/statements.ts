// The statements that make the parts of an incremental view, and the view that shows their rows.
import { type Parts, relationsOf } from '../../postgres/catalog/parts'
import { text } from '../../postgres/sql/literal'
import { display, identifier, type Name } from '../../postgres/sql/name'
import type { ValueType } from '../catalog/value-types'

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

/** The column that a part has if nothing else can identify its rows. */
export const ROW_ID = 'pgviews_row_id'

/**
 * A table in a publication takes no delete without a replica identity. A subscriber cannot compare whole rows if a type
 * has no equality, as `json` has none, so such a table gets a key. It is random, since a subscriber writes logs too.
 */
export function identifyRows({ key }: Name, columns: readonly ValueType[]): string {
  const isComparable = columns.every(({ comparedAs, type }) => comparedAs !== null && type !== 'json[]')
  return isComparable
    ? `ALTER TABLE ${key} REPLICA IDENTITY FULL`
    : `ALTER TABLE ${key} ADD ${ROW_ID} uuid PRIMARY KEY DEFAULT pg_catalog.gen_random_uuid()`
}

/** Gives a part to its owner, and takes away what default privileges gave to others. */
export function makePrivate(
  object: string,
  owner: string,
  defaultGrantees: readonly (string | null)[],
): string[] {
  const others = defaultGrantees.flatMap((role) => (role === null || role === owner ? [] : identifier(role)))
  return [
    `ALTER ${object} OWNER TO ${identifier(owner)}`,
    `REVOKE ALL ON ${object} FROM ${['PUBLIC', ...others].join(', ')}`,
  ]
}

/** Both parts have to follow their view to a new owner, or it cannot be read. */
export function giveParts(
  parts: PartNames & { readonly owner: string },
  defaultGrantees: readonly (string | null)[] = [],
): string[] {
  return relationsOf(parts).flatMap(({ key }) => makePrivate(`TABLE ${key}`, parts.owner, defaultGrantees))
}

/** Makes a view that was never filled show its rows, where it gave an error. */
export function showRows(view: Name, parts: PartNames, columns: readonly string[]): string {
  return `CREATE OR REPLACE VIEW ${view.key} AS ${outerQuery(view, parts, columns, true)}`
}
