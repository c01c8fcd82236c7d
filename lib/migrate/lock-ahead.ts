import { Standoff, underLocks } from '../apply/locks'
import { readClosingTables, readRelations, readViewsOnColumns } from '../catalog/obstacles'
import { readViewsFrom } from '../catalog/views'
import { PgViewsError } from '../errors'
import { reachable, reversed } from '../graph'
import type { Reference } from '../sql/name'
import type { Statement } from '../sql/statement'
import type { Run } from './run'

/**
 * Locks the views above a table before a statement locks the table. Otherwise a reader could hold a
 * view while it waits for the table, and no later statement could lift that view.
 *
 * Readers of a materialized view do not wait for the table, so it and what is above it are left open
 * unless this statement lifts them. If it lifts none, a timeout is no error: the migration may never need
 * the locks. A standoff is still thrown where the transaction can start over.
 */
export async function lockAhead(
  run: Run,
  statement: Statement,
  relations: readonly Reference[],
  repeatable: boolean,
): Promise<void> {
  const tables = await readClosingTables(run.read, relations, statement.droppedConstraints ?? [])
  const inTheWay = await readViewsOnColumns(run.read, statement.columns ?? [])
  await run.session(async (session) => {
    const all = await readViewsFrom(session.read, tables)
    const plain = new Set(all.filter(({ materialized }) => !materialized).map(({ key }) => key))
    const reads = new Map(all.map(({ key, reads }) => [key, reads]))
    const above = reversed(reads.keys(), (key) => reads.get(key)!)
    const waiting = reachable(
      tables.map(({ key }) => key),
      (key) => [...above(key)].filter((view) => plain.has(view)),
    )
    const lifting = reachable(
      inTheWay.map(({ key }) => key),
      above,
    )
    const views = all.filter(({ key, mayAct }) => mayAct && (waiting.has(key) || lifting.has(key)))
    if (views.length === 0) return
    try {
      await underLocks(session, { views, tables }, async () => {})
    } catch (error) {
      const timedOut = error instanceof PgViewsError && error.code === 'LOCK_TIMEOUT'
      if (!timedOut || lifting.size > 0 || (repeatable && error instanceof Standoff)) throw error
    }
  })
}

/** Locks these tables and views in one go, at the start of a transaction. */
export async function lockFirst(run: Run, oids: ReadonlySet<string>): Promise<void> {
  if (oids.size === 0) return
  await run.session(async (session) => {
    const relations = await readRelations(session.read, [...oids])
    const above = await readViewsFrom(session.read, relations)
    const views = above.filter(({ oid, mayAct }) => mayAct && oids.has(oid))
    await underLocks(session, { views, tables: relations.filter(({ isTable }) => isTable) }, async () => {})
  })
}
