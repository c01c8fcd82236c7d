// An ordinary view holds its own query and, if it is materialized, its own rows. An incremental view is a plain view on
// two parts: a table of its rows, and a second view that has its query. This file finds those parts, so that the rest
// of the catalog can describe the three relations as one materialized view.
import { literal } from '../sql/literal'
import { fromKey, type Name, named } from '../sql/name'
import { commentOn, givenNames, keyOfName, keyOfOid, NAME, RELATIONS, startsWith } from './fragments'
import type { Reader } from './reader'

/** What the names of the parts begin with. A `log` records the changes to one of the view's tables. */
export const PART = { rows: 'pgviews_rows_', query: 'pgviews_query_', log: 'pgviews_log_' } as const

/** Finds the names of parts in a text. Such a name never needs quotes. */
export const PART_NAMES = new RegExp(`\\b(?:${Object.values(PART).join('|')})\\w+`, 'g')

export function isPart({ name }: Pick<Name, 'name'>, part: keyof typeof PART): boolean {
  return name.startsWith(PART[part])
}

/** SQL condition: this column holds the name of such a part. */
export function namesPart(column: string, part: keyof typeof PART): string {
  return startsWith(column, PART[part])
}

export interface Parts {
  readonly rows: Name
  readonly query: Name
  /** The owner of the view itself. */
  readonly owner: string
  /** Both parts have that owner too. */
  readonly isOwned: boolean
  /** The comment on the query's view, parsed as JSON. `null` if it is gone. */
  readonly comment: { readonly populated?: boolean } | null
}

export function relationsOf(parts: Pick<Parts, 'rows' | 'query'> | undefined): Name[] {
  return parts ? [parts.rows, parts.query] : []
}

/** The relation that holds a materialized view's rows. */
export function rowsOf(view: Name & { readonly parts?: Parts }): Name {
  return view.parts?.rows ?? view
}

function parseComment(comment: string | null): Parts['comment'] {
  try {
    return JSON.parse(comment ?? 'null')
  } catch {
    return null
  }
}

/** SQL for the OID of a part of the view with this OID, or NULL. */
function partOf(view: string, part: 'rows' | 'query'): string {
  return `(SELECT pc.oid FROM pg_rewrite pr
    JOIN pg_depend pd ON pd.classid = pr.tableoid AND pd.objid = pr.oid AND pd.refclassid = 'pg_class'::regclass
    JOIN pg_class pc ON pc.oid = pd.refobjid AND pc.oid <> pr.ev_class AND ${namesPart('pc.relname', part)}
    WHERE pr.ev_class = ${view} AND pr.rulename = '_RETURN' LIMIT 1)`
}

/** SQL for the OID of the relation that holds the rows, or the query, of the view with this OID. */
export function partOrSelf(view: string, part: 'rows' | 'query'): string {
  return `coalesce(${partOf(view, part)}, ${view})`
}

/** SQL for the OID of the incremental view that has the part with this OID, or NULL. */
export function viewOf(part: string): string {
  return `(SELECT vr.ev_class FROM pg_depend vd JOIN pg_rewrite vr ON vd.classid = vr.tableoid AND vr.oid = vd.objid
    WHERE vd.refclassid = 'pg_class'::regclass AND vd.refobjid = ${part} AND vr.ev_class <> ${part}
      AND ${partOf('vr.ev_class', 'query')} IS NOT NULL AND ${partOf('vr.ev_class', 'rows')} IS NOT NULL LIMIT 1)`
}

/** The parts of those of these views that have any, by the key of the view. It takes no lock. */
export async function readParts(read: Reader, views: readonly Name[]): Promise<Map<string, Parts>> {
  if (views.length === 0) return new Map()
  type Row = Name & Record<'view' | 'owner' | 'viewOwner', string> & { comment: string | null }
  // Planning is most of what a small refresh costs, so this has few joins.
  const parts = await read<Row>(`
    SELECT ${keyOfName('given.schema', 'given.name')} AS view, pg_get_userbyid(v.relowner) AS "viewOwner", part.*
    FROM ${givenNames(views)},
      LATERAL (SELECT oid, relowner FROM pg_class
        WHERE relname = given.name AND relnamespace = (SELECT oid FROM pg_namespace WHERE nspname = given.schema) OFFSET 0) v,
      LATERAL (
        SELECT (SELECT nspname FROM pg_namespace WHERE oid = c.relnamespace) AS schema, c.relname AS name,
          pg_get_userbyid(c.relowner) AS owner, ${commentOn()} AS comment
        FROM pg_class c WHERE c.oid <> v.oid AND c.oid = ANY (ARRAY(SELECT refobjid FROM pg_depend WHERE classid = 'pg_rewrite'::regclass
          AND objid = (SELECT oid FROM pg_rewrite WHERE ev_class = v.oid AND rulename = '_RETURN'))) OFFSET 0) part`)
  return new Map(
    views.flatMap(({ key }) => {
      const [rows, query] = (['rows', 'query'] as const).map((kind) =>
        parts.find((part) => part.view === key && isPart(part, kind)),
      )
      if (!rows || !query) return []
      const found = {
        rows: named(rows.schema, rows.name),
        query: named(query.schema, query.name),
        owner: rows.viewOwner,
        isOwned: [rows, query].every(({ owner, viewOwner }) => owner === viewOwner),
        comment: parseComment(query.comment),
      }
      return [[key, found] as const]
    }),
  )
}

/** A table of rows, or a query's view. */
export interface Part extends Name {
  /** The key of its view. `null` if that was dropped. */
  readonly view: string | null
  readonly mayAct: boolean
  readonly comment: Parts['comment']
}

/** The parts that have one of these names, or all in the database. */
export async function readPartsNamed(read: Reader, names?: readonly string[]): Promise<Part[]> {
  const rows = await read<Omit<Part, 'comment'> & { comment: string | null }>(`
    SELECT ${NAME}, ${keyOfOid(viewOf('c.oid'))} AS view, pg_has_role(c.relowner, 'USAGE') AS "mayAct",
      ${commentOn()} AS comment
    FROM ${RELATIONS}
    WHERE (${namesPart('c.relname', 'rows')} AND c.relkind = 'r' OR ${namesPart('c.relname', 'query')} AND c.relkind = 'v')
      ${names ? `AND c.relname = ANY (${literal(names)}::name[])` : ''} ORDER BY 3`)
  return rows.map((part) => ({ ...part, comment: parseComment(part.comment) }))
}

/** Leads from the key of each part among these to that of its view. Any other key stays as it is. */
export async function readViewsOfParts(
  read: Reader,
  keys: readonly string[],
): Promise<(key: string) => string> {
  const names = keys
    .map(fromKey)
    .flatMap((one) => (isPart(one, 'query') || isPart(one, 'rows') ? one.name : []))
  const parts = names.length > 0 ? await readPartsNamed(read, names) : []
  return (key) => parts.find((part) => part.key === key)?.view ?? key
}
