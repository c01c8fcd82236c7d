import type { DatabaseError } from 'pg'
import { isKeptByExtension } from '../../postgres/catalog/extensions'
import { FIRST_USER_OID, jsonList, NAME, RELATIONS, rowTypeOwner } from '../../postgres/catalog/fragments'
import { namesPart, PART_NAMES, readPartsNamed, readViewsOfParts } from '../../postgres/catalog/parts'
import type { Reader } from '../../postgres/catalog/reader'
import type { ColumnChange, Effects } from '../../postgres/sql/effects'
import { literal, text } from '../../postgres/sql/literal'
import { byKey, fromKey, keysOf, type Name, qualified, type Reference } from '../../postgres/sql/name'

// Names come from a migration's SQL here, so these reads need the migration's search path.

/** SQL that joins each view `v` to the relations `d` that its rules depend on. Its query is one of those rules. */
export const USES = `pg_rewrite r
  JOIN pg_class v ON v.oid = r.ev_class AND v.relkind IN ('v', 'm') AND v.oid >= ${FIRST_USER_OID}
  JOIN pg_depend d ON d.classid = 'pg_rewrite'::regclass AND d.objid = r.oid AND d.objid >= ${FIRST_USER_OID}
    AND d.refclassid = 'pg_class'::regclass`

function oidsNamed(references: readonly Reference[]): string {
  return `SELECT to_regclass(name)::oid AS oid FROM unnest(${literal(references.map(qualified))}::text[]) name`
}

/** Where a statement can meet a view, by bare names. */
export interface Watched {
  /** The tables that views use, or whose children they use, with all names that the used columns may have. */
  readonly used: readonly { readonly name: string; readonly columns: string[] }[]
  /** The tables that readers of plain views wait for. */
  readonly underPlainViews: readonly string[]
  /** The indexes of those tables, and the tables that have a foreign key to them or from them. */
  readonly linked: readonly string[]
  readonly plainViews: readonly string[]
  /** A materialized view has a column of a row type, and so can stop a change to a column that it does not name. */
  readonly holdsWholeRows: boolean
}

export async function readWatched(read: Reader): Promise<Watched> {
  const names = (oids: string): string =>
    `ARRAY(SELECT relname FROM pg_class WHERE oid = ANY (ARRAY(${oids})))`
  const [watched] = await read<Watched>(`
    WITH RECURSIVE used(oid, name, by_plain) AS (
      SELECT d.refobjid, (SELECT attname FROM pg_attribute WHERE attrelid = d.refobjid AND attnum = d.refobjsubid), v.relkind = 'v' FROM ${USES}
      UNION SELECT inhparent, name, by_plain FROM used JOIN pg_inherits ON inhrelid = used.oid
    ), awaited(oid) AS (
      SELECT oid FROM used WHERE by_plain UNION SELECT inhrelid FROM awaited JOIN pg_inherits ON inhparent = awaited.oid
    )
    SELECT ${jsonList('SELECT (SELECT relname FROM pg_class WHERE oid = used.oid) AS name, array_agg(name) AS columns FROM used GROUP BY 1')} AS used,
      ${names('TABLE awaited')} AS "underPlainViews",
      ${names(`SELECT indexrelid FROM pg_index WHERE indrelid = ANY (ARRAY(TABLE awaited))
        UNION ALL SELECT unnest(ARRAY[conrelid, confrelid]) FROM pg_constraint
        WHERE contype = 'f' AND ARRAY[conrelid, confrelid] && ARRAY(TABLE awaited)`)} AS linked,
      ARRAY(SELECT relname FROM pg_class WHERE relkind = 'v' AND oid >= ${FIRST_USER_OID}) AS "plainViews",
      EXISTS (
        SELECT FROM pg_attribute WHERE atttypid >= ${FIRST_USER_OID} AND ${rowTypeOwner('atttypid')} IS NOT NULL
          AND attrelid = ANY (ARRAY(SELECT oid FROM pg_class WHERE relkind = 'm' OR ${namesPart('relname', 'rows')}))
      ) AS "holdsWholeRows"`)
  return watched!
}

export type ClosingTable = Name & { readonly isClosed: boolean }

/**
 * The tables that a statement closes to readers. Dropping or remaking a foreign key closes both its tables, and
 * dropping a partition its parent. The other parents are not closed, but their readers wait all the same.
 */
export function readClosingTables(read: Reader, effects: Effects): Promise<ClosingTable[]> {
  const {
    locks = [],
    columns = [],
    droppedConstraints = [],
    droppedTables,
    emptiesKeys,
    addsPartition,
  } = effects
  const changed = columns.flatMap(({ change, column }) => (change === 'add' ? [] : column))
  const isDropped = literal(droppedTables !== undefined)
  return read(`
    WITH RECURSIVE named AS (${oidsNamed(locks)}), closing(oid) AS (
      SELECT coalesce(indrelid, oid) FROM named LEFT JOIN pg_index ON indexrelid = named.oid
      UNION SELECT unnest(ARRAY[conrelid, confrelid]) FROM named JOIN pg_constraint ON contype = 'f' AND named.oid IN (conrelid, confrelid)
        WHERE CASE named.oid WHEN conrelid THEN conname = ANY (${literal(droppedConstraints)}) ELSE ${literal(Boolean(emptiesKeys))}
            OR conindid IN (SELECT conindid FROM pg_constraint WHERE conrelid = named.oid AND conname = ANY (${literal(droppedConstraints)})) END
          OR ${isDropped} OR CASE named.oid WHEN conrelid THEN conkey ELSE confkey END
            && ARRAY(SELECT attnum FROM pg_attribute WHERE attrelid = named.oid AND attname = ANY (${literal(changed)}))
      UNION SELECT inhrelid FROM closing JOIN pg_inherits ON inhparent = closing.oid AND NOT ${literal(Boolean(addsPartition))}
    ), awaited(oid, "isClosed") AS (
      SELECT oid, true FROM closing
      UNION SELECT inhparent, ${isDropped} AND inhrelid IN (SELECT oid FROM pg_class JOIN named USING (oid) WHERE relispartition)
        FROM awaited JOIN pg_inherits ON inhrelid = awaited.oid
    )
    SELECT ${NAME}, "isClosed" FROM awaited JOIN (${RELATIONS}) ON c.oid = awaited.oid
    WHERE c.relkind IN ('r', 'p') AND has_table_privilege(c.oid, 'UPDATE, DELETE, TRUNCATE')`)
}

/** What these reads need of a run of migrations. */
interface Lookup {
  readonly read: Reader
  /** The declared views that have a query, by key. */
  readonly managed: ReadonlyMap<string, unknown>
}

type Candidate = Name & { readonly isKept: boolean }

const CANDIDATE = `${NAME}, ${isKeptByExtension('c.oid')} AS "isKept"`

/** A view that an extension keeps is never lifted, so it stops a statement as it would without the subscriber. */
function liftable({ managed }: Lookup, views: readonly Candidate[]): Name[] {
  return views.filter(({ key, isKept }) => !isKept || managed.has(key))
}

/** The views on the columns that these changes drop or retype, all in one table. */
export async function readViewsOnColumns(run: Lookup, changes: readonly ColumnChange[]): Promise<Name[]> {
  const stopped = changes.filter(({ change }) => change !== 'add')
  if (!stopped[0]) return []
  const { read } = run
  const found = await read<Candidate>(`
    SELECT DISTINCT ${CANDIDATE} FROM ${USES}
      JOIN pg_attribute a ON a.attrelid = d.refobjid AND a.attnum = d.refobjsubid
      JOIN pg_class c ON c.oid = v.oid JOIN pg_namespace n ON n.oid = c.relnamespace
    WHERE d.refobjid = to_regclass(${text(qualified(stopped[0].table))})
      AND a.attname = ANY (${literal(stopped.map(({ column }) => column))})`)
  const views = liftable(run, found)
  const viewOf = await readViewsOfParts(read, keysOf(views))
  return views.map(({ key }) => fromKey(viewOf(key)))
}

/** The views that a server error blames, in whatever language: the server describes each for comparison. */
export async function readObstacles(run: Lookup, { message, detail = '' }: DatabaseError): Promise<Name[]> {
  const { read } = run
  const candidates = await read<Candidate & { description: string; holdsRow: boolean }>(`
    SELECT * FROM (
      SELECT ${CANDIDATE}, pg_describe_object(c.tableoid, part, 0) AS description, EXISTS (
        SELECT FROM pg_attribute WHERE attrelid = c.oid AND atttypid >= ${FIRST_USER_OID}
          AND strpos(${text(message)}, c.relname || '.' || attname) > 0
      ) AS "holdsRow"
      FROM ${RELATIONS},
        unnest(c.oid || ARRAY(SELECT indexrelid FROM pg_index WHERE indrelid = c.oid)) part
      WHERE c.relkind IN ('v', 'm') AND c.oid >= ${FIRST_USER_OID} AND c.relpersistence <> 't'
    ) parts WHERE "holdsRow" OR strpos(${text(detail)}, description) > 0
    ORDER BY length(description) DESC`)

  let rest = `${detail}\n`
  const blamed = candidates.filter(({ description, holdsRow }) => {
    // A line reads "A depends on B", and only A is in the way.
    const dependents = rest.replaceAll(`${description}\n`, '\n')
    // "view sales" also occurs in "view sales_2024", so longer names take their text out first.
    rest = dependents.replaceAll(description, '\t')
    return holdsRow || rest !== dependents
  })
  const parts = `${message} ${detail}`.match(PART_NAMES)
  const owners = parts
    ? (await readPartsNamed(read, parts)).flatMap(({ view }) => (view ? fromKey(view) : []))
    : []
  return [...byKey<Name>([...liftable(run, blamed), ...owners]).values()]
}
