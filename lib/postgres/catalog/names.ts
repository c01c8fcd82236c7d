import { literal } from '../sql/literal'
import { type Name, namesOf } from '../sql/name'
import { keyOfName, keyOfOid } from './fragments'
import type { Reader } from './reader'

/** Whatever holds a name that a view could have: tables, views, indexes, sequences and types share them. */
export interface NameHolder extends Name {
  readonly isView: boolean
  /** It is a type that belongs to no relation, so a FROM clause cannot mean it. */
  readonly isType: boolean
  /** In words, such as "table public.customer". */
  readonly description: string
  /** For an index, the key of what it indexes. */
  readonly indexOf: string | null
  readonly indexDefinition: string | null
}

/** Whatever has one of these names, in any schema. */
export function readNameHolders(read: Reader, names: Iterable<string>): Promise<NameHolder[]> {
  const list = `SELECT unnest(${literal([...new Set(names)])}::name[])`
  return read(`
    SELECT n.nspname AS schema, o.name, ${keyOfName('n.nspname', 'o.name')} AS key, o."isView",
      o.class = 'pg_type'::regclass AS "isType",
      pg_describe_object(o.class, o.oid, 0) AS description,
      (SELECT ${keyOfOid('indrelid')} FROM pg_index WHERE indexrelid = o.oid) AS "indexOf",
      (SELECT pg_get_indexdef(indexrelid) FROM pg_index WHERE indexrelid = o.oid) AS "indexDefinition"
    FROM (
      SELECT tableoid, oid, relname, relnamespace, relkind IN ('v', 'm') FROM pg_class WHERE relname = ANY (${list})
      UNION ALL
      SELECT tableoid, oid, typname, typnamespace, false FROM pg_type
      WHERE typname = ANY (${list}) AND typrelid = 0 AND typarray <> 0
    ) o(class, oid, name, namespace, "isView") JOIN pg_namespace n ON n.oid = o.namespace`)
}

/** The schemas, or roles, among these that do not exist. */
export async function readMissing(
  read: Reader,
  kind: 'schema' | 'role',
  names: readonly string[],
): Promise<string[]> {
  const holder = kind === 'role' ? 'pg_roles WHERE rolname' : 'pg_namespace WHERE nspname'
  const rows = await read<{ name: string }>(`
    SELECT name FROM unnest(${literal([...new Set(names)])}::name[]) name WHERE NOT EXISTS (SELECT FROM ${holder} = name)`)
  return namesOf(rows)
}

/** The roles that the connection cannot take on with SET ROLE. */
export async function readForeignRoles(read: Reader): Promise<string[]> {
  const rows = await read<{ rolname: string }>(
    `SELECT rolname FROM pg_roles WHERE NOT pg_has_role(session_user, oid, 'MEMBER')`,
  )
  return rows.map(({ rolname }) => rolname)
}

/** The schemas on the search path. It needs a reader that leaves the search path as it is. */
export async function readSearchPath(read: Reader): Promise<string[]> {
  const [row] = await read<{ path: string[] }>('SELECT current_schemas(true) AS path')
  return row!.path
}
