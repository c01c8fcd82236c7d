import { readExclusiveLocks } from '../../postgres/catalog/blockers'
import { readRelations } from '../../postgres/catalog/relations'
import { type LiveView, readViewsFrom } from '../../postgres/catalog/views'
import { reachable, readersAmong } from '../../postgres/graph'
import { keysOf, type Name } from '../../postgres/sql/name'
import { tryLocks, underLocks } from '../../sync/operation/locks'
import type { ViewSession } from '../../sync/operation/view-session'
import type { ClosingTable } from '../catalog/obstacles'
import type { Run } from '../run'

/**
 * Locks the views above these tables, and then those that a statement is about to close. Otherwise a reader could
 * hold a view while it waits for a table, and no later statement could lift that view. Readers of a materialized view do
 * not wait for the table, so it and what is above it are left open, unless it is among the statement's `obstacles`.
 *
 * With no obstacle, the migration may never need those views, so they get one short attempt.
 */
export function lockAhead(
  run: Run,
  tables: readonly ClosingTable[],
  obstacles: readonly Name[],
): Promise<void> {
  return run.session(async (session) => {
    const all = await readViewsFrom(session.read, tables)
    const plain = new Set(all.filter(({ materialized }) => !materialized).map(({ key }) => key))
    const above = readersAmong(all)
    const waiting = reachable(keysOf(tables), (key) => [...above(key)].filter((view) => plain.has(view)))
    const lifting = reachable(keysOf(obstacles), above)
    const views = all.filter(
      ({ key, mayAct, isKept }) => mayAct && !isKept && (waiting.has(key) || lifting.has(key)),
    )
    const locks = { views, tables: tables.filter(({ isClosed }) => isClosed), only: true }
    if (views.length > 0)
      await (obstacles.length > 0 ? underLocks(session, locks, async () => {}) : tryLocks(session, locks))
  })
}

/** Locks those of these views that the transaction does not hold yet, and says whether there were any. */
export async function lockViews(session: ViewSession, all: readonly LiveView[]): Promise<boolean> {
  const held = new Set(await readExclusiveLocks(session.readPlain))
  const views = all.filter(({ oid, mayAct }) => mayAct && !held.has(oid))
  await underLocks(session, { views }, async () => {})
  return views.length > 0
}

/** Locks these tables and views in one go, at the start of a transaction. */
export function lockFirst(run: Run, oids: readonly string[]): Promise<void> {
  return run.session(async (session) => {
    const known = oids.map((oid) => ({ oid }))
    const relations = [...(await readRelations(session.read, known)).values()]
    const above = await readViewsFrom(session.read, relations)
    const views = above.filter(({ oid, mayAct }) => mayAct && oids.includes(oid))
    await underLocks(session, { views, tables: relations.filter(({ isView }) => !isView) }, async () => {})
  })
}
