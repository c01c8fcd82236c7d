// What the table of a view's rows and a log have in common.
import { ROW_ID } from '../../postgres/catalog/parts'
import { identifier, type Name } from '../../postgres/sql/name'
import type { ValueType } from '../catalog/value-types'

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
