import { literal } from '../sql/literal'
import type { Name } from '../sql/name'
import { oidsOf } from './fragments'
import type { Reader } from './reader'

/** Another backend that holds a lock. Its query is left out, since that may hold a password. */
export interface Blocker {
  readonly pid: number | null
  readonly user: string | null
  readonly application: string | null
  readonly state: string | null
  readonly seconds: number | null
  readonly relation: string
}

function holdersOf(relations: readonly Name[]): string {
  const held =
    relations.length > 0
      ? `relation IN (${oidsOf(relations)})`
      : `mode IN ('AccessExclusiveLock', 'ExclusiveLock', 'ShareRowExclusiveLock', 'ShareLock')`
  return `SELECT pid, relation FROM pg_locks
    WHERE locktype = 'relation' AND granted AND pid IS DISTINCT FROM pg_backend_pid() AND ${held}
      AND database = (SELECT oid FROM pg_database WHERE datname = current_database())`
}

/** Who holds any lock on these relations; failing that, who holds a strong lock on any. Oldest first. */
export async function readBlockers(read: Reader, relations: readonly Name[]): Promise<Blocker[]> {
  await read('SELECT pg_stat_clear_snapshot()::text')
  const blockers = await read<Blocker>(`
    SELECT pid, a.usename AS user, a.application_name AS application, a.state,
      round(extract(epoch FROM clock_timestamp() - a.xact_start)) AS seconds,
      (array_agg(c.oid::regclass::text ORDER BY c.relkind NOT IN ('v', 'm'), c.oid))[1] AS relation
    FROM (${holdersOf(relations)}) held JOIN pg_class c ON c.oid = held.relation LEFT JOIN pg_stat_activity a USING (pid)
    GROUP BY pid, a.usename, a.application_name, a.state, a.xact_start
    ORDER BY a.xact_start`)
  return blockers.length === 0 && relations.length > 0 ? readBlockers(read, []) : blockers
}

/** Whether someone who holds one of these relations waits for this backend, directly or through others. */
export async function isAwaitedByHolder(
  read: Reader,
  relations: readonly Name[],
  pid: number,
): Promise<boolean> {
  const rows = await read(`
    WITH RECURSIVE chain(pid) AS (
      SELECT pid FROM (${holdersOf(relations)}) held
      UNION SELECT unnest(pg_blocking_pids(pid)) FROM chain
    )
    SELECT FROM chain WHERE pid = ${literal(pid)}`)
  return rows.length > 0
}

/** Whether someone else holds the lock that a vacuum takes, on these relations or their TOAST tables. */
export async function isVacuumed(read: Reader, relations: readonly Name[]): Promise<boolean> {
  const rows = await read(`
    SELECT FROM pg_locks WHERE mode = 'ShareUpdateExclusiveLock' AND granted AND pid <> pg_backend_pid()
      AND relation IN (SELECT unnest(ARRAY[oid, reltoastrelid]) FROM pg_class WHERE oid IN (${oidsOf(relations)}))`)
  return rows.length > 0
}

/** The OIDs of the relations that this backend holds exclusively. */
export async function readExclusiveLocks(read: Reader): Promise<string[]> {
  const rows = await read<{ relation: string }>(`
    SELECT relation FROM pg_locks WHERE pid = pg_backend_pid() AND locktype = 'relation' AND mode = 'AccessExclusiveLock'`)
  return rows.map(({ relation }) => relation)
}
