import { literal, text } from '../sql/literal'
import { byKey, mayMean, type Name, named, namesOf, qualified, type Reference } from '../sql/name'
import { NAME, oidsOf, RELATIONS, startsWith } from './fragments'
import type { Reader } from './reader'

export interface Relation extends Name {
  readonly oid: string
  readonly isView: boolean
  readonly populated: boolean
}

function readWhere(read: Reader, condition: string): Promise<Relation[]> {
  return read(`
    SELECT c.oid, ${NAME}, c.relkind IN ('v', 'm') AS "isView", c.relispopulated AS populated
    FROM ${RELATIONS}
    WHERE c.relkind IN ('r', 'p', 'v', 'm') AND ${condition}`)
}

/** The tables and views that have these OIDs, by OID. */
export async function readRelations(
  read: Reader,
  known: readonly { readonly oid: string }[],
): Promise<Map<string, Relation>> {
  const oids = literal(known.map(({ oid }) => oid))
  const found = known.length > 0 ? await readWhere(read, `c.oid = ANY (${oids}::oid[])`) : []
  return new Map(found.map((relation) => [relation.oid, relation]))
}

/** The views among these names, by key. */
export async function readViewsNamed(read: Reader, names: readonly Name[]): Promise<Map<string, Relation>> {
  const found = names.length > 0 ? await readWhere(read, `c.oid = ANY (ARRAY(${oidsOf(names)}))`) : []
  return byKey(found.filter(({ isView }) => isView))
}

export function readRelationsStartingWith(read: Reader, prefix: string): Promise<Relation[]> {
  return readWhere(read, startsWith('c.relname', prefix))
}

export interface Definition extends Name {
  readonly oid: string
  readonly definition: string
}

const DEFINITIONS = `SELECT c.oid, ${NAME}, rtrim(pg_get_viewdef(c.oid), ';') AS definition
  FROM ${RELATIONS} WHERE c.relkind IN ('v', 'm')`

export async function readDefinitions(read: Reader, views: readonly Name[]): Promise<Definition[]> {
  return views.length > 0 ? read(`${DEFINITIONS} AND c.oid = ANY (ARRAY(${oidsOf(views)}))`) : []
}

/** The definitions that were written since this transaction first wrote. */
export function readNewDefinitions(read: Reader): Promise<Definition[]> {
  return read(`${DEFINITIONS} AND c.oid = ANY (ARRAY(
    SELECT ev_class FROM pg_rewrite WHERE ev_type = '1' AND age(xmin) <= 0))`)
}

/** What a type's name means under the search path. Tables and views have a type of their name too. */
export async function resolveType(read: Reader, { schema, name }: Reference): Promise<Name | undefined> {
  const [found] = await read<{ schema: string }>(`
    SELECT nspname AS schema FROM pg_type t JOIN pg_namespace n ON n.oid = typnamespace
    WHERE typname = ${text(name)} AND ${schema === undefined ? 'pg_type_is_visible(t.oid)' : `nspname = ${text(schema)}`}`)
  return found && named(found.schema, name)
}

/** The keys of the relations that these names mean under the search path, by `qualified` name. It needs no rights. */
export async function resolveRelations(
  read: Reader,
  references: readonly Reference[],
): Promise<Map<string, string>> {
  if (references.length === 0) return new Map()
  const found = await read<Name & { visible: boolean }>(`
    SELECT ${NAME}, pg_table_is_visible(c.oid) AS visible FROM ${RELATIONS}
    WHERE c.relname = ANY (${literal(namesOf(references))}::name[])`)
  return new Map(
    references.flatMap((reference) => {
      const meant = found.find(
        (one) => mayMean(reference, one) && (reference.schema !== undefined || one.visible),
      )
      return meant ? [[qualified(reference), meant.key]] : []
    }),
  )
}

/** The publications that send this table's rows to logical subscribers. */
export async function readPublications(read: Reader, { schema, name }: Name): Promise<string[]> {
  const rows = await read<{ pubname: string }>(`
    SELECT pubname FROM pg_publication_tables WHERE schemaname = ${literal(schema)} AND tablename = ${literal(name)} ORDER BY 1`)
  return rows.map(({ pubname }) => pubname)
}
