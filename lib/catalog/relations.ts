import { byKey } from '../graph'
import { literal, text } from '../sql/literal'
import { type Name, qualified, type Reference } from '../sql/name'
import { NAME, oidsOf, type Reader } from './reader'

export interface Relation extends Name {
  readonly oid: string
  readonly isView: boolean
  readonly populated: boolean
}

function readWhere(read: Reader, condition: string): Promise<Relation[]> {
  return read(`
    SELECT c.oid, ${NAME}, c.relkind IN ('v', 'm') AS "isView", c.relispopulated AS populated
    FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
    WHERE c.relkind IN ('r', 'p', 'v', 'm') AND ${condition}`)
}

/** The tables and views among these OIDs, by OID. */
export async function readRelations(read: Reader, oids: readonly string[]): Promise<Map<string, Relation>> {
  const found = oids.length > 0 ? await readWhere(read, `c.oid = ANY (${literal(oids)}::oid[])`) : []
  return new Map(found.map((relation) => [relation.oid, relation]))
}

/** The views among these names, by key. */
export async function readViewsNamed(read: Reader, names: readonly Name[]): Promise<Map<string, Relation>> {
  const found = names.length > 0 ? await readWhere(read, `c.oid = ANY (ARRAY(${oidsOf(names)}))`) : []
  return byKey(found.filter(({ isView }) => isView))
}

export function readRelationsStartingWith(read: Reader, prefix: string): Promise<Relation[]> {
  return readWhere(read, `starts_with(c.relname, ${text(prefix)})`)
}

export interface Definition extends Name {
  readonly oid: string
  readonly definition: string
}

const DEFINITIONS = `SELECT c.oid, ${NAME}, rtrim(pg_get_viewdef(c.oid), ';') AS definition
  FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace WHERE c.relkind IN ('v', 'm')`

export async function readDefinitions(read: Reader, views: readonly Name[]): Promise<Definition[]> {
  return views.length > 0 ? read(`${DEFINITIONS} AND c.oid = ANY (ARRAY(${oidsOf(views)}))`) : []
}

/** The definitions that were written since this transaction first wrote. */
export function readNewDefinitions(read: Reader): Promise<Definition[]> {
  return read(`${DEFINITIONS} AND c.oid = ANY (ARRAY(
    SELECT ev_class FROM pg_rewrite WHERE ev_type = '1' AND age(xmin) <= 0))`)
}

/** Tables have a type of their name too. */
export async function typeExists(read: Reader, type: Reference): Promise<boolean> {
  return (await read(`SELECT WHERE to_regtype(${text(qualified(type))}) IS NOT NULL`)).length > 0
}
