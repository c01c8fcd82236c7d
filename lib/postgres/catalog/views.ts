import { byKey, keysOf, type Name } from '../sql/name'
import { isKeptByExtension } from './extensions'
import { FIRST_USER_OID, keyOfOid, NAME, oidsOf, rowTypeOwner } from './fragments'
import { isPart, PART, partOrSelf, type Parts, readParts } from './parts'
import { readAbout, type Reader } from './reader'

export interface LiveView extends Name {
  readonly oid: string
  readonly materialized: boolean
  readonly populated: boolean
  readonly owner: string
  /** Whether the current role has the owner's rights. */
  readonly mayAct: boolean
  /** An extension keeps it, as TimescaleDB keeps a continuous aggregate. Unless it is declared, it is left alone. */
  readonly isKept?: boolean
  /** View options or storage parameters, as `name=value`. */
  readonly options: readonly string[]
  /** The keys of the tables and views that its query uses. */
  readonly reads: readonly string[]
  /**
   * The relations among `reads` that it depends on through a function on a view's rows, which has to be made anew with
   * them.
   */
  readonly boundTo?: readonly string[]
  /** The keys of the relations whose row type one of its columns has. */
  readonly holdsRowsOf: readonly string[]
  /** Present if other relations hold its rows and its query. It is then `materialized`, though a plain view to PostgreSQL. */
  readonly parts?: Parts
}

/** SQL condition: the pg_depend row `d` points at the relation `c`, or at its row type. */
export const DEPENDS_ON_RELATION = `d.refclassid IN ('pg_class'::regclass, 'pg_type'::regclass)
  AND d.refobjid = ANY (ARRAY[c.oid, c.reltype, (SELECT typarray FROM pg_type WHERE oid = c.reltype)])
  AND (d.refclassid = 'pg_class'::regclass) = (d.refobjid = c.oid)`

/** Each view that calls a function on the rows of a view, with all the relations that such a function depends on. */
const BINDINGS = `
  SELECT r.ev_class AS caller, coalesce(${rowTypeOwner('used.refobjid')}, used.refobjid) AS source
  FROM pg_depend signature
    JOIN pg_depend call ON call.refclassid = signature.classid AND call.refobjid = signature.objid AND call.classid = 'pg_rewrite'::regclass
    JOIN pg_rewrite r ON r.oid = call.objid AND r.ev_type = '1'
    JOIN pg_depend used ON used.classid = signature.classid AND used.objid = signature.objid
  WHERE signature.classid = 'pg_proc'::regclass AND signature.objid >= ${FIRST_USER_OID}
    AND signature.refclassid = 'pg_type'::regclass
    AND (SELECT relkind FROM pg_class WHERE oid = ${rowTypeOwner('signature.refobjid')}) IN ('v', 'm')
    AND (used.refclassid = 'pg_class'::regclass OR ${rowTypeOwner('used.refobjid')} IS NOT NULL)`

function readViewsAndParts(read: Reader, roots: readonly Name[]): Promise<LiveView[]> {
  return read(`
    WITH RECURSIVE bindings AS MATERIALIZED (${BINDINGS}), above(oid) AS (
      -- The array hides how many there are. The planner would expect a thousand views above each, and make room for them.
      SELECT unnest(ARRAY(${oidsOf(roots)}))
      UNION
      SELECT unnest(ARRAY(
        SELECT (SELECT ev_class FROM pg_rewrite WHERE oid = d.objid AND ev_type = '1')
        FROM pg_depend d WHERE ${DEPENDS_ON_RELATION} AND d.classid = 'pg_rewrite'::regclass AND d.deptype = 'n'
        UNION ALL SELECT caller FROM bindings WHERE source = c.oid))
      FROM above JOIN pg_class c USING (oid)
    )
    SELECT c.oid, ${NAME},
      c.relkind = 'm' AS materialized, c.relispopulated AS populated,
      pg_get_userbyid(c.relowner) AS owner, pg_has_role(c.relowner, 'USAGE') AS "mayAct",
      ${isKeptByExtension('c.oid')} AS "isKept",
      coalesce(c.reloptions, '{}') AS options,
      ARRAY(
        SELECT ${keyOfOid('source')} FROM (
          SELECT DISTINCT CASE d.refclassid
            WHEN 'pg_class'::regclass THEN d.refobjid WHEN 'pg_type'::regclass THEN ${rowTypeOwner('d.refobjid')} END
          FROM pg_rewrite r JOIN pg_depend d ON d.classid = 'pg_rewrite'::regclass AND d.objid = r.oid
          WHERE r.ev_class = c.oid AND r.ev_type = '1'
          UNION SELECT source FROM bindings WHERE caller = c.oid
        ) used(source) WHERE source <> c.oid ORDER BY 1
      ) AS reads,
      ARRAY(SELECT DISTINCT ${keyOfOid('source')} FROM bindings WHERE caller = c.oid ORDER BY 1) AS "boundTo",
      array_remove(ARRAY(
        SELECT ${keyOfOid(rowTypeOwner('a.atttypid'))}
        FROM pg_attribute a WHERE a.attrelid = c.oid AND a.atttypid >= ${FIRST_USER_OID}
      ), NULL) AS "holdsRowsOf"
    FROM above JOIN pg_class c USING (oid) JOIN pg_namespace n ON n.oid = c.relnamespace
    WHERE c.relkind IN ('v', 'm') AND c.relpersistence <> 't'
    ORDER BY 2, 3`)
}

/** The views among these relations, and every view above any of them. It takes no lock on them. */
export async function readViewsFrom(read: Reader, roots: readonly Name[]): Promise<LiveView[]> {
  const all = await readViewsAndParts(read, roots)
  const views = all.filter((view) => !isPart(view, 'query'))
  const onParts = views.filter(({ reads }) => reads.some((key) => key.includes(PART.query)))
  const partsByView = await readParts(read, onParts)
  const unread = [...partsByView.values()].flatMap(({ query }) =>
    keysOf(all).includes(query.key) ? [] : query,
  )
  const queries = byKey([...all, ...(unread.length > 0 ? await readViewsAndParts(read, unread) : [])])
  return views.map((view) => {
    const parts = partsByView.get(view.key)
    if (!parts) return view
    const { reads = [], boundTo } = queries.get(parts.query.key) ?? {}
    return { ...view, parts, reads, boundTo, materialized: true, populated: parts.comment?.populated ?? true }
  })
}

/** Bytes on disk by key, indexes included. */
export function readSizes(read: Reader, views: readonly Name[]): Promise<Map<string, { size: number }>> {
  const column = `pg_total_relation_size(${partOrSelf('c.oid', 'rows')}) AS size`
  return readAbout<Name & { size: number }>(read, views, column, { isTorn: ({ size }) => size === null })
}
