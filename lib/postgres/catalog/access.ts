import { keysOf, type Name } from '../sql/name'
import { FIRST_USER_OID, jsonList, keyOfOid, oidsOf } from './fragments'
import { partOrSelf } from './parts'
import { readAbout, type Reader } from './reader'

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

/** What a view has to have again after it was made anew. An earlier release saved no `equalities` or `columnTypes`. */
export interface ViewInvariants extends Access {
  readonly key: string
  /** The `=` operators that it uses and that are not PostgreSQL's own. Printed SQL does not always name their schema. */
  readonly equalities?: readonly string[]
  /** The types of the columns that it uses, other than PostgreSQL's own. */
  readonly columnTypes?: readonly string[]
}

/** One row `e` for each grant, on the object itself and on its columns. `acls` selects the object's ACLs. */
function grantsIn(acls: string): string {
  return `(${acls}) acls(position, "column", acl), aclexplode(nullif(acls.acl, '{}')) WITH ORDINALITY e`
}

/** SQL for the columns of `Access`, given SQL for an object's owner, its own ACL, and the query for `grantsIn`. */
export function accessOf(owner: string, acl: string, acls: string): string {
  const grants = `
    SELECT acls.column, pg_get_userbyid(nullif(e.grantee, 0)) AS grantee, pg_get_userbyid(e.grantor) AS grantor,
      e.privilege_type AS privilege, e.is_grantable AS grantable
    FROM ${grantsIn(acls)} ORDER BY acls.position, e.ordinality`
  return `pg_get_userbyid(${owner}) AS owner, ${acl} IS NOT NULL AS "hasAcl", ${jsonList(grants)} AS grants`
}

const ACLS = `SELECT 0, NULL::name, coalesce(c.relacl, acldefault('r', c.relowner))
  UNION ALL SELECT attnum, attname, attacl FROM pg_attribute WHERE attrelid = c.oid AND cardinality(attacl) > 0`

/** The FROM item `query(rule)`, with the OID of the rule that holds the query of the view `c`. */
export const QUERY_RULE = `(SELECT oid FROM pg_rewrite
  WHERE ev_class = ${partOrSelf('c.oid', 'query')} AND rulename = '_RETURN' OFFSET 0) query(rule)`

const USED = `pg_depend d WHERE d.classid = 'pg_rewrite'::regclass AND d.objid = query.rule`

const ACCESS = accessOf('c.relowner', 'c.relacl', ACLS)

/** The owners and grants of those of these relations that exist, by key. It takes no lock on them. */
export function readAccess(read: Reader, views: readonly Name[]): Promise<Map<string, Access>> {
  return readAbout<Access & Name>(read, views, ACCESS)
}

/** SQL for the columns of `ViewInvariants`, given the view `c` and its `QUERY_RULE`. */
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

export function readInvariants(read: Reader, views: readonly Name[]): Promise<Map<string, ViewInvariants>> {
  return readAbout(read, views, INVARIANTS, { beside: QUERY_RULE })
}

/** The views that have lost a grant since this transaction's snapshot. `has_table_privilege` sees the present. */
export async function readRevokedSince(read: Reader, views: readonly Name[]): Promise<string[]> {
  const role = `coalesce(pg_get_userbyid(nullif(e.grantee, 0)), 'public')`
  const rows = await read<{ key: string }>(`
    SELECT DISTINCT ${keyOfOid('c.oid')} AS key FROM (${oidsOf(views)}) wanted JOIN pg_class c USING (oid), LATERAL ${grantsIn(ACLS)}
    WHERE NOT CASE acls.position WHEN 0 THEN has_table_privilege(${role}, c.oid, e.privilege_type)
      ELSE has_column_privilege(${role}, c.oid, acls.column, e.privilege_type) END`)
  return keysOf(rows)
}
