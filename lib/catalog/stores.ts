// An incremental view is a plain view on a table of rows, beside a second view that has its query. Together these two
// parts are its store. The rest of the package sees one materialized view.
import { literal, text } from '../sql/literal'
import { fromKey, type Name } from '../sql/name'
import { keyOfOid, NAME, oidsOf, type Reader } from './reader'

/** What the names of the parts begin with. */
export const PART = { rows: 'pgviews_rows_', query: 'pgviews_query_', log: 'pgviews_log_' } as const

/** Finds the names of parts in a text. They hold nothing that needs quotes. */
export const PART_NAMES = new RegExp(`\\b(?:${Object.values(PART).join('|')})\\w+`, 'g')

export function isPart({ name }: Pick<Name, 'name'>, part: keyof typeof PART): boolean {
  return name.startsWith(PART[part])
}

/** SQL condition: this column has the name of such a part. Unlike starts_with(), it can use the catalogs' indexes. */
export function namesPart(column: string, part: keyof typeof PART): string {
  return `${column} LIKE ${text(`${PART[part].replaceAll('_', '\\_')}%`)}`
}

/**
 * What the catalogs cannot tell about a store. It is the comment on the query's view: that commits with the rows, is
 * dumped with them, and no grant lets anyone but the owner write it.
 */
export interface StoreState<Recipe = unknown> {
  readonly key: readonly string[]
  /** The names of its logs, which are in its schema. */
  readonly logs: readonly string[]
  readonly populated: boolean
  /** Those of its build, which every refresh takes on. */
  readonly settings?: Readonly<Record<string, string>>
  /** How to refresh it by key. Without one, the next refresh recomputes everything. */
  readonly recipe?: Recipe
}

export interface Store<Recipe = unknown> {
  readonly rows: Name
  readonly query: Name
  /** The logs that other incremental views keep of its rows. */
  readonly watchers: readonly Name[]
  /** The view's. */
  readonly owner: string
  /** Both parts have the view's owner. */
  readonly isOwned: boolean
  /** `null` if the comment is gone. */
  readonly state: StoreState<Recipe> | null
}

/** SQL for the OID of a part of the view with this OID, or NULL. */
export function partOf(view: string, part: 'rows' | 'query'): string {
  return `(SELECT pc.oid FROM pg_rewrite pr
    JOIN pg_depend pd ON pd.classid = pr.tableoid AND pd.objid = pr.oid AND pd.refclassid = 'pg_class'::regclass
    JOIN pg_class pc ON pc.oid = pd.refobjid AND pc.oid <> pr.ev_class AND ${namesPart('pc.relname', part)}
    WHERE pr.ev_class = ${view} AND pr.rulename = '_RETURN' LIMIT 1)`
}

/** SQL for the OID of the incremental view that has the part with this OID, or NULL. */
export function viewOf(part: string): string {
  return `(SELECT vr.ev_class FROM pg_depend vd JOIN pg_rewrite vr ON vd.classid = vr.tableoid AND vr.oid = vd.objid
    WHERE vd.refclassid = 'pg_class'::regclass AND vd.refobjid = ${part} AND vr.ev_class <> ${part}
      AND ${partOf('vr.ev_class', 'query')} IS NOT NULL AND ${partOf('vr.ev_class', 'rows')} IS NOT NULL LIMIT 1)`
}

/** SQL for the keys of the logs of the table with this OID. */
export function watchersOf(table: string): string {
  return `ARRAY(SELECT '"' || replace(wn.nspname, '"', '""') || '"."' || proname || '"'
    FROM pg_proc wp JOIN pg_namespace wn ON wn.oid = pronamespace
    WHERE ${namesPart('proname', 'log')} AND proargtypes[0] = (SELECT reltype FROM pg_class WHERE oid = ${table}) ORDER BY 1)`
}

export function parseState<Recipe>(comment: string | null): StoreState<Recipe> | null {
  try {
    const state = JSON.parse(comment ?? 'null') as StoreState<Recipe> | null
    return Array.isArray(state?.key) && Array.isArray(state.logs) ? state : null
  } catch {
    return null
  }
}

/** SQL for the comment on the relation with this OID. */
export function commentOn(relation: string): string {
  return `(SELECT description FROM pg_description WHERE objoid = ${relation} AND classoid = 'pg_class'::regclass AND objsubid = 0)`
}

/** The stores of those of these views that are incremental, by the key of the view. It takes no lock. */
export async function readStores(read: Reader, views: readonly Name[]): Promise<Map<string, Store>> {
  if (views.length === 0) return new Map()
  type Row = Record<'key' | 'rows' | 'query', string> & Pick<Store, 'owner' | 'isOwned'>
  const rows = await read<Row & { comment: string | null; watchers: string[] }>(`
    SELECT ${keyOfOid('v.oid')} AS key, ${keyOfOid('rows')} AS rows, ${keyOfOid('query')} AS query,
      ${commentOn('query')} AS comment, ${watchersOf('rows')} AS watchers,
      (SELECT pg_get_userbyid(relowner) FROM pg_class WHERE oid = v.oid) AS owner,
      (SELECT count(DISTINCT relowner) = 1 FROM pg_class WHERE oid IN (v.oid, rows, query)) AS "isOwned"
    FROM (
      SELECT oid, ${partOf('wanted.oid', 'rows')} AS rows, ${partOf('wanted.oid', 'query')} AS query
      FROM (${oidsOf(views)} OFFSET 0) wanted OFFSET 0
    ) v WHERE rows IS NOT NULL AND query IS NOT NULL`)
  return new Map(
    rows.map(({ key, rows, query, watchers, comment, ...rest }) => [
      key,
      {
        rows: fromKey(rows),
        query: fromKey(query),
        watchers: watchers.map(fromKey),
        ...rest,
        state: parseState(comment),
      },
    ]),
  )
}

/** A table of rows, or a query's view. */
export interface StorePart extends Name {
  /** The key of its view. `null` if that was dropped. */
  readonly view: string | null
  readonly mayAct: boolean
  readonly watchers: readonly Name[]
  readonly state: StoreState | null
}

/** Those of all stores in the database, or only those with one of these names. */
export async function readStoreParts(read: Reader, names?: readonly string[]): Promise<StorePart[]> {
  const rows = await read<Omit<StorePart, 'watchers'> & { comment: string | null; watchers: string[] }>(`
    SELECT ${NAME}, ${keyOfOid(viewOf('c.oid'))} AS view, pg_has_role(c.relowner, 'USAGE') AS "mayAct",
      ${watchersOf('c.oid')} AS watchers, ${commentOn('c.oid')} AS comment
    FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
    WHERE (${namesPart('c.relname', 'rows')} AND c.relkind = 'r' OR ${namesPart('c.relname', 'query')} AND c.relkind = 'v')
      ${names ? `AND c.relname = ANY (${literal(names)}::name[])` : ''} ORDER BY 3`)
  return rows.map(({ comment, watchers, ...part }) => ({
    ...part,
    watchers: watchers.map(fromKey),
    state: parseState(comment),
  }))
}

/** Leads from the key of each part among these to that of its view. Any other key stays as it is. */
export async function readViewsOfParts(
  read: Reader,
  keys: readonly string[],
): Promise<(key: string) => string> {
  const names = keys.map(fromKey).filter((name) => isPart(name, 'query') || isPart(name, 'rows'))
  const parts =
    names.length > 0
      ? await readStoreParts(
          read,
          names.map(({ name }) => name),
        )
      : []
  return (key) => parts.find((part) => part.key === key)?.view ?? key
}
