import { PgViewsError } from '../../errors/error'
import { readExclusiveLocks } from '../../postgres/catalog/blockers'
import { readRelations } from '../../postgres/catalog/relations'
import { type LiveView, readViewsFrom } from '../../postgres/catalog/views'
import { reachable, readersAmong } from '../../postgres/graph'
import { keysOf, type Name, type Reference } from '../../postgres/sql/name'
import { underLocks } from '../../sync/operation/locks'
import type { ViewSession } from '../../sync/operation/view-session'
import { readClosingTables } from '../catalog/obstacles'
import type { Run } from '../run'

export interface Closing {
  /** The tables, or indexes of tables, that a statement is about to close to readers. */
  readonly relations: readonly Reference[]
  readonly droppedConstraints: readonly string[]
  /** The views that are known to stop it. */
  readonly obstacles: readonly Name[]
}

/**
 * Locks the views above a table before a statement locks the table. Otherwise a reader could hold a
 * view while it waits for the table, and no later statement could lift that view.
 *
 * Readers of a materialized view do not wait for the table, so it and what is above it are left open
 * unless this statement lifts them. If the locks are not to be had, it gives the error.
 */
export async function lockAhead(
  run: Run,
  { relations, droppedConstraints, obstacles }: Closing,
): Promise<PgViewsError | undefined> {
  const tables = await readClosingTables(run.read, relations, droppedConstraints)
  return run.session(async (session) => {
    const all = await readViewsFrom(session.read, tables)
    const plain = new Set(all.filter(({ materialized }) => !materialized).map(({ key }) => key))
    const above = readersAmong(all)
    const waiting = reachable(keysOf(tables), (key) => [...above(key)].filter((view) => plain.has(view)))
    const lifting = reachable(keysOf(obstacles), above)
    const views = all.filter(({ key, mayAct }) => mayAct && (waiting.has(key) || lifting.has(key)))
    try {
      if (views.length > 0) await underLocks(session, { views, tables }, async () => {})
      return undefined
    } catch (error) {
      if (error instanceof PgViewsError && error.code === 'LOCK_TIMEOUT') return error
      throw error
    }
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
