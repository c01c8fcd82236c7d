import { literal } from '../sql/literal'
import { keysOf, type Name } from '../sql/name'
import { NAME, oidsOf, RELATIONS } from './fragments'
import type { Reader } from './reader'

/** The keys of all tables with row-level security. */
export async function readSecuredTables(read: Reader): Promise<Set<string>> {
  return new Set(keysOf(await read<Name>(`SELECT ${NAME} FROM ${RELATIONS} WHERE c.relrowsecurity`)))
}

/** Gives the policies that limit what a role reads of a table, as one string. Nothing if it reads all. `null` is PUBLIC. */
export type PolicyLookUp = (table: string, role: string | null) => string | undefined

export async function readPolicyLimits(
  read: Reader,
  tables: readonly Name[],
  roles: readonly (string | null)[],
): Promise<PolicyLookUp> {
  const rows = await read<Name & { role: string | null; policies: string }>(`
    SELECT ${NAME}, role, coalesce(policies, '') AS policies
    FROM (${oidsOf(tables)}) wanted JOIN (${RELATIONS}) ON c.oid = wanted.oid,
      unnest(${literal(roles)}::text[]) role LEFT JOIN pg_roles r ON r.rolname = role,
      LATERAL (
        SELECT string_agg(p.oid::text, ' ' ORDER BY p.oid) AS policies,
          bool_and(polpermissive) AND bool_or(pg_get_expr(polqual, polrelid) = 'true') AS admits_all
        FROM pg_policy p WHERE polrelid = c.oid AND polcmd IN ('r', '*') AND EXISTS (
          SELECT FROM unnest(polroles) named WHERE named = 0 OR pg_has_role(r.oid, nullif(named, 0), 'USAGE'))
      ) applying
    WHERE (admits_all OR rolsuper OR rolbypassrls
      OR pg_has_role(r.oid, c.relowner, 'USAGE') AND NOT c.relforcerowsecurity) IS NOT TRUE`)
  const limits = new Map(rows.map(({ key, role, policies }) => [JSON.stringify([key, role]), policies]))
  return (table, role) => limits.get(JSON.stringify([table, role]))
}

/** The roles that may read a view which the current role creates, in one schema or with none, in any. */
export function readDefaultReaders(read: Reader): Promise<{ role: string | null; schema: string | null }[]> {
  return read(`
    SELECT pg_get_userbyid(nullif(grantee, 0)) AS role, (SELECT nspname FROM pg_namespace WHERE oid = defaclnamespace) AS schema
    FROM pg_default_acl, aclexplode(defaclacl)
    WHERE defaclobjtype = 'r' AND privilege_type = 'SELECT' AND pg_get_userbyid(defaclrole) = current_user`)
}
