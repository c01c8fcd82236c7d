import { byKey, type Name } from '../sql/name'
import { keyOfOid, oidsOf } from './fragments'
import { PART } from './parts'
import type { Reader } from './reader'

export interface ReadingView {
  readonly materialized: boolean
  /** The keys of the relations that its query uses. */
  readonly reads: readonly string[]
}

/** SQL for the OIDs of the relations that the query of the view with this OID uses, and for that of the view itself. */
function usedBy(view: string): string {
  return `SELECT refobjid FROM pg_depend WHERE classid = 'pg_rewrite'::regclass AND refclassid = 'pg_class'::regclass
    AND objid = (SELECT oid FROM pg_rewrite WHERE ev_class = ${view} AND rulename = '_RETURN')`
}

/** The views among these relations, and every view beneath any of them, by key. It takes no lock on them. */
export async function readViewsBeneath(
  read: Reader,
  roots: readonly Name[],
): Promise<Map<string, ReadingView>> {
  if (roots.length === 0) return new Map()
  const views = await read<{ key: string; kind: 'v' | 'm'; reads: string[] }>(`
    WITH RECURSIVE beneath(oid) AS (
      SELECT unnest(ARRAY(${oidsOf(roots)})) UNION SELECT unnest(ARRAY(${usedBy('beneath.oid')})) FROM beneath
    )
    SELECT ${keyOfOid('view.oid')} AS key, kind,
      ARRAY(SELECT ${keyOfOid('refobjid')} FROM (${usedBy('view.oid')} GROUP BY 1) used WHERE refobjid <> view.oid) AS reads
    FROM (SELECT oid, (SELECT relkind FROM pg_class WHERE oid = beneath.oid) AS kind FROM beneath OFFSET 0) view
    WHERE kind IN ('v', 'm')`)
  return byKey(
    views.map(({ key, kind, reads }) => {
      return { key, reads, materialized: kind === 'm' || reads.some((used) => used.includes(PART.rows)) }
    }),
  )
}
