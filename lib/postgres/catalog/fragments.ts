// Pieces of SQL that the catalog queries share. Unless a comment says otherwise, a string argument is SQL too.
import { literal, text } from '../sql/literal'
import { type Name, namesOf } from '../sql/name'

/** OIDs below this are PostgreSQL's own. */
export const FIRST_USER_OID = 16384

/** The FROM clause for every relation `c`, with its schema `n`. */
export const RELATIONS = 'pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace'

/** A relation's key, spelled as `named()` spells it. */
export function keyOfName(schema: string, name: string): string {
  return `('"' || replace(${schema}, '"', '""') || '"."' || replace(${name}, '"', '""') || '"')`
}

/** The columns of a `Name`, given `RELATIONS`. */
export const NAME = `n.nspname AS schema, c.relname AS name, ${keyOfName('n.nspname', 'c.relname')} AS key`

/** The key of the relation with this OID. */
export function keyOfOid(oid: string): string {
  return `(SELECT ${keyOfName('kn.nspname', 'kc.relname')}
    FROM pg_class kc JOIN pg_namespace kn ON kn.oid = kc.relnamespace WHERE kc.oid = ${oid})`
}

/** These names as the FROM item `given(schema, name)`. */
export function givenNames(names: readonly Name[]): string {
  const [schemas, relations] = [names.map(({ schema }) => schema), namesOf(names)]
  return `unnest(${literal(schemas)}::name[], ${literal(relations)}::name[]) given(schema, name)`
}

/** A query for the OIDs of these relations. Unlike a cast to regclass, it needs no right on their schemas. */
export function oidsOf(names: readonly Name[]): string {
  return `SELECT (SELECT oc.oid FROM pg_class oc JOIN pg_namespace os ON os.oid = oc.relnamespace
    WHERE oc.relname = given.name AND os.nspname = given.schema) AS oid FROM ${givenNames(names)}`
}

/** Whether a column begins with `prefix`, which is plain text. Unlike starts_with(), LIKE can use the catalogs' indexes. */
export function startsWith(column: string, prefix: string): string {
  return `${column} LIKE ${text(`${prefix.replace(/[\\_%]/g, '\\$&')}%`)}`
}

/** The rows of a query as one JSON array. */
export function jsonList(query: string): string {
  return `(SELECT coalesce(json_agg(item), '[]') FROM (${query}) item)`
}

/** The comment on the relation `c`, or on its column with this number. */
export function commentOn(column = '0'): string {
  return `(SELECT description FROM pg_description WHERE objoid = c.oid AND classoid = c.tableoid AND objsubid = ${column})`
}

/** The name of the collation with this OID, or NULL for a type that has none. */
export function collationName(oid: string): string {
  return `nullif(${oid}, 0)::regcollation::text`
}

/** The OID of the relation whose row type, or array of it, a type is. */
export function rowTypeOwner(type: string): string {
  return `(SELECT nullif(e.typrelid, 0) FROM pg_type t
    JOIN pg_type e ON e.oid = coalesce(nullif(t.typelem, 0), t.oid) WHERE t.oid = ${type})`
}

/** A query for the type with this OID or, if that is a domain, for its base type. */
export function baseTypeOf(type: string): string {
  const columns = 'oid, typname, typbasetype, typtype, typcategory'
  return `WITH RECURSIVE bases AS (
    SELECT ${columns} FROM pg_type WHERE oid = ${type}
    UNION ALL SELECT base.* FROM bases, LATERAL (SELECT ${columns} FROM pg_type WHERE oid = bases.typbasetype OFFSET 0) base
  ) SELECT * FROM bases WHERE typbasetype = 0`
}

/**
 * The recursive CTE `types(oid)`: the types that `roots` selects, and the user-defined types of their elements, fields,
 * bounds and base types. With `andArrays`, it has their array types too.
 */
export function typesWithin(roots: string, { andArrays = false } = {}): string {
  return `types(oid) AS (${roots} UNION SELECT part FROM types, LATERAL (
    SELECT unnest(ARRAY[typelem, typbasetype${andArrays ? ', typarray' : ''}] || ARRAY(SELECT atttypid FROM pg_attribute WHERE attrelid = typrelid)
      || ARRAY(SELECT rngsubtype FROM pg_range WHERE t.oid IN (rngtypid, rngmultitypid)))
    FROM pg_type t WHERE t.oid = types.oid
  ) parts(part) WHERE part >= ${FIRST_USER_OID})`
}

/** The catalog rows of a FROM clause as an array of text, for `digestOf`. */
export function rowsAsText(columns: string, from: string, order = '1'): string {
  return `ARRAY(SELECT (${columns})::text FROM ${from} ORDER BY ${order})`
}

/** The first hex digits of the SHA-256 of these values. Releases compare it with saved digests, so it must not change. */
export function digestOf(values: readonly string[], digits: number): string {
  return `left(encode(sha256(convert_to((${values.join(', ')})::text, 'UTF8')), 'hex'), ${digits})`
}
