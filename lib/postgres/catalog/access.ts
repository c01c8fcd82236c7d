import { byKey, type Name } from '../sql/name'
import { partOf } from './parts'
import { keyOfOid, oidsOf, type Reader } from './reader'
import { jsonList } from './shapes'
import { FIRST_USER_OID } from './views'

export interface Grant {
  readonly column: string | null
  /** `null` is PUBLIC. */
  readonly grantee: string | null
  readonly grantor: string
  readonly privilege: string
  readonly grantable: boolean
}

export interface Access {
  readonly owner: string
  /** Whether anything was ever granted or revoked on the object itself. */
  readonly hasAcl: boolean
  readonly grants: readonly Grant[]
}

/** What a view has to have again after it was made anew. A stored snapshot may lack the last two. */
export interface ViewInvariants extends Access {
  readonly key: string
  /** The `=` operators that it uses and that are not PostgreSQL's own. Printed SQL does not always name their schema. */
  readonly equalities?: readonly string[]
  /** The types of the columns that it uses, other than PostgreSQL's own. */
  readonly columnTypes?: readonly string[]
}

const ACLS = `(
    SELECT 0 AS position, NULL::name AS column, coalesce(c.relacl, acldefault('r', c.relowner)) AS acl
    UNION ALL SELECT attnum, attname, attacl FROM pg_attribute WHERE attrelid = c.oid AND cardinality(attacl) > 0
  ) acls, aclexplode(nullif(acls.acl, '{}')) WITH ORDINALITY e`

const GRANTS = `
  SELECT acls.column, pg_get_userbyid(nullif(e.grantee, 0)) AS grantee, pg_get_userbyid(e.grantor) AS grantor,
    e.privilege_type AS privilege, e.is_grantable AS grantable
  FROM ${ACLS} ORDER BY acls.position, e.ordinality`

const USED = `pg_depend d WHERE d.classid = 'pg_rewrite'::regclass
  AND d.objid = (SELECT oid FROM pg_rewrite WHERE ev_class = coalesce(${partOf('c.oid', 'query')}, c.oid) AND rulename = '_RETURN')`

const ACCESS = `${keyOfOid('c.oid')} AS key, pg_get_userbyid(c.relowner) AS owner,
  c.relacl IS NOT NULL AS "hasAcl", ${jsonList(GRANTS)} AS grants`

/** By key, for those of these relations that exist. It takes no lock on them. */
export async function readAccess(read: Reader, views: readonly Name[]): Promise<Map<string, Access>> {
  return byKey(
    await read<Access & { key: string }>(
      `SELECT ${ACCESS} FROM (${oidsOf(views)}) wanted JOIN pg_class c USING (oid)`,
    ),
  )
}

/** SQL for the columns of `ViewInvariants`, given the view `c`. */
export const INVARIANTS = `${ACCESS},
  ARRAY(
    SELECT DISTINCT d.refobjid::regoperator::text FROM ${USED} AND d.refclassid = 'pg_operator'::regclass
      AND d.refobjid::regoperator::text LIKE '%.=(%' ORDER BY 1
  ) AS equalities,
  array_remove(ARRAY(
    SELECT DISTINCT (SELECT atttypid::regtype::text FROM pg_attribute
      WHERE attrelid = d.refobjid AND attnum = d.refobjsubid AND atttypid >= ${FIRST_USER_OID})
    FROM ${USED} AND d.refobjsubid > 0 ORDER BY 1
  ), NULL) AS "columnTypes"`

export async function readInvariants(
  read: Reader,
  views: readonly Name[],
): Promise<Map<string, ViewInvariants>> {
  if (views.length === 0) return new Map()
  return byKey(
    await read<ViewInvariants>(
      `SELECT ${INVARIANTS} FROM (${oidsOf(views)}) wanted JOIN pg_class c USING (oid)`,
    ),
  )
}

/** The views on which a grant that this transaction's snapshot shows is gone by now. PostgreSQL's checks see the present. */
export async function readRevokedSince(read: Reader, views: readonly Name[]): Promise<string[]> {
  const role = `coalesce(pg_get_userbyid(nullif(e.grantee, 0)), 'public')`
  const rows = await read<{ key: string }>(`
    SELECT DISTINCT ${keyOfOid('c.oid')} AS key FROM (${oidsOf(views)}) wanted JOIN pg_class c USING (oid), LATERAL ${ACLS}
    WHERE NOT CASE acls.position WHEN 0 THEN has_table_privilege(${role}, c.oid, e.privilege_type)
      ELSE has_column_privilege(${role}, c.oid, acls.column, e.privilege_type) END`)
  return rows.map(({ key }) => key)
}
