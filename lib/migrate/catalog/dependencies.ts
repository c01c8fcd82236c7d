import { keyOfOid, rowTypeOwner } from '../../postgres/catalog/fragments'
import { partOrSelf } from '../../postgres/catalog/parts'
import type { Reader } from '../../postgres/catalog/reader'
import { literal, text } from '../../postgres/sql/literal'
import { keysOf } from '../../postgres/sql/name'

/** Something that the view with this key depends on: a table, a column, a type, a function or its schema. */
export interface Dependency {
  readonly key: string
}

/** What these views depend on, other than each other. */
export async function readDependencies(
  read: Reader,
  views: readonly { oid: string }[],
): Promise<Dependency[]> {
  const oids = `${literal(views.map(({ oid }) => oid))}::oid[]`
  return read(`
    SELECT ${keyOfOid('view')} AS key, refclassid, refobjid, refobjsubid FROM unnest(${oids}) view, LATERAL (
      SELECT tableoid, oid FROM pg_rewrite WHERE ev_class = ${partOrSelf('view', 'query')} AND ev_type = '1'
      UNION ALL SELECT 'pg_class'::regclass, view
    ) own(classid, objid) JOIN pg_depend USING (classid, objid)
    WHERE deptype = 'n' AND coalesce(${rowTypeOwner('refobjid')}, refobjid) <> ALL (${oids})`)
}

/** The keys of the views that have lost one of these. */
export async function readBereft(read: Reader, dependencies: readonly Dependency[]): Promise<string[]> {
  if (dependencies.length === 0) return []
  const found = await read<Dependency>(`
    SELECT key FROM json_to_recordset(${text(JSON.stringify(dependencies))}) d(key text, refclassid oid, refobjid oid, refobjsubid int)
    WHERE pg_describe_object(refclassid, refobjid, 0) IS NULL
      OR EXISTS (SELECT FROM pg_attribute WHERE attrelid = refobjid AND attnum = refobjsubid AND attisdropped)`)
  return keysOf(found)
}
