// Whoever may write `pgviews_metadata` can make a sync run SQL, since it holds the definitions of views that are down.
import { readAccess } from '../../postgres/catalog/access'
import { oidsOf } from '../../postgres/catalog/fragments'
import { metadataTable, readMetadataAccess } from '../../postgres/catalog/records'
import { readPublications } from '../../postgres/catalog/relations'
import { literal } from '../../postgres/sql/literal'
import { display, type Name } from '../../postgres/sql/name'
import { metadataLocks, takeAdvisoryLocks } from '../operation/advisory-locks'
import type { ViewSession } from '../operation/view-session'
import { roleName } from '../plan/statements'

const COLUMNS = [
  'schema text NOT NULL',
  'name text NOT NULL',
  'format integer NOT NULL',
  'managed boolean NOT NULL',
  'indexes text[] NOT NULL',
  'refreshed_at timestamptz',
  'down jsonb',
  'fingerprint jsonb',
  'details jsonb',
]

/** The columns that a role which only refreshes may write. Neither can hold SQL. */
const FOR_REFRESHES = ['refreshed_at', 'details']

/** The statement that lets a role record its refreshes. */
export function refreshGrant(table: Name, role: string | null): string {
  return `GRANT SELECT, UPDATE (refreshed_at) ON ${table.key} TO ${roleName(role)}`
}

/** Leaves of what default privileges gave to other roles only the right to read, and to record a refresh. */
async function narrowGrants(session: ViewSession, table: Name): Promise<void> {
  const { owner, grants } = (await readAccess(session.readPlain, [table])).get(table.key)!
  const statements = grants
    .filter(({ grantee, privilege }) => grantee !== owner && privilege !== 'SELECT')
    .flatMap(({ grantee, privilege }) => [
      `REVOKE ${privilege} ON ${table.key} FROM ${roleName(grantee)}`,
      ...(privilege === 'UPDATE'
        ? [`GRANT UPDATE (${FOR_REFRESHES.join(', ')}) ON ${table.key} TO ${roleName(grantee)}`]
        : []),
    ])
  if (statements.length > 0) await session.execute(statements.join(';'))
}

export async function ensureMetadataTable(session: ViewSession): Promise<void> {
  if ((await readMetadataAccess(session.readPlain, session.defaultSchema)).exists) return
  // Two refreshes may get here at once.
  await takeAdvisoryLocks(session, metadataLocks(session.defaultSchema))
  if ((await readMetadataAccess(session.readPlain, session.defaultSchema)).exists) return
  const table = metadataTable(session.defaultSchema)
  const create = `CREATE TABLE ${table.key} (${COLUMNS.join(', ')}, PRIMARY KEY (schema, name))`
  await session.execute(create)
  await narrowGrants(session, table)

  const publications = await readPublications(session.readPlain, table)
  if (publications.length === 0) return
  const problem = `${display(table)} is new, and the publication ${publications.join(', ')} covers it`
  session.warn(`${problem}. Its subscribers stop until they have the table, so run this on each: ${create}`)
}

/** The warning for roles that may store SQL in the table, though they have the rights of none of these views' `owners`. */
export async function openTableWarnings(session: ViewSession, owners: readonly string[]): Promise<string[]> {
  const table = metadataTable(session.defaultSchema)
  const strangers = await session.readPlain<{ role: string | null }>(`
    SELECT DISTINCT pg_get_userbyid(nullif(grantee, 0)) AS role
    FROM (${oidsOf([table])}) metadata JOIN pg_class c USING (oid), LATERAL (
      SELECT c.relacl UNION ALL SELECT attacl FROM pg_attribute WHERE attrelid = c.oid AND attname <> ALL (${literal(FOR_REFRESHES)})
    ) acls(acl), aclexplode(nullif(acl, '{}'))
    WHERE privilege_type IN ('INSERT', 'UPDATE', 'TRIGGER') AND NOT EXISTS (
      SELECT FROM pg_roles WHERE (oid = c.relowner OR rolname = ANY (${literal([...new Set(owners)])}))
        AND pg_has_role(nullif(grantee, 0), oid, 'MEMBER'))
    ORDER BY 1`)
  if (strangers.length === 0) return []
  const names = strangers.map(({ role }) => role ?? 'PUBLIC').join(', ')
  const roles = strangers.map(({ role }) => roleName(role)).join(', ')
  const problem = `${names} may write ${display(table)}, and so could make a sync run any SQL`
  const cure = `REVOKE INSERT, UPDATE, DELETE, TRUNCATE, TRIGGER ON ${table.key} FROM ${roles}`
  return [`${problem}. A role that only refreshes needs UPDATE (refreshed_at) and no more, so run: ${cure}`]
}
