import { PgViewsError } from '../../errors/error'
import { readRecords } from '../../postgres/catalog/records'
import { type LiveView, readViewsFrom } from '../../postgres/catalog/views'
import { reachable, sourcesFirst } from '../../postgres/graph'
import { sqlState } from '../../postgres/session/server-errors'
import { byKey, display, keysOf, type Name } from '../../postgres/sql/name'
import { recordRefresh, startRefresh } from '../../sync/apply/refresh-records'
import { runSteps } from '../../sync/operation/run-steps'
import { sourceEdges } from '../../sync/plan/request'
import { type MigrationContext, nodeOf } from '../state'
import type { Ledger } from '../views/ledger'
import { owesRows } from '../views/states'

const NOT_POPULATED = '55000'

async function refresh(context: MigrationContext, view: LiveView): Promise<void> {
  const { session, ledger, writes } = context
  const node = nodeOf(context, view)
  const start = node.declared && (await startRefresh(session, [view.key]))
  await runSteps(session, [
    { node, sql: `REFRESH MATERIALIZED VIEW ${view.key}`, doing: 'filling' },
    { node, sql: `ANALYZE ${view.key}`, doing: 'analysing' },
  ])
  ledger.filled(view.key, writes)
  if (start)
    await recordRefresh(session, await readRecords(session.read, session.defaultSchema, [view]), view, start)
}

/** Fills materialized views of the ledger inside the transaction, after the empty ones that they read. */
export async function fill(context: MigrationContext, views: readonly Name[]): Promise<void> {
  const { session, ledger } = context
  if (views.length === 0) return
  const owes = (key: string): boolean => owesRows(ledger.lifted(key))
  const named = keysOf(views)
  const live = byKey(await readViewsFrom(session.read, [...views, ...ledger.allLifted(owesRows)]))
  const sourcesOf = sourceEdges({ declared: session.declared, live })
  const runs = (key: string): boolean => owes(key) || named.includes(key) || !live.get(key)?.materialized
  const needed = reachable(named, (key) => (runs(key) ? sourcesOf(key) : []))
  const ordered = sourcesFirst([...live.values()], ({ key }) => sourcesOf(key))
  const due = ordered.filter(({ key }) => named.includes(key) || (needed.has(key) && owes(key)))
  if (due.length === 0) return

  const names = due.map(display).join(', ')
  session.warn(`Refilling ${names} while the migration holds its locks; readers wait for that.`)
  context.run.rehearsal?.filledUnderLocks(keysOf(due))
  for (const view of due) {
    if (!named.includes(view.key) && !owes(view.key)) continue
    try {
      await session.savepoint(() => refresh(context, view))
    } catch (error) {
      // The catalogs do not show what a function reads. Its error names the empty view that it met.
      const cause = error instanceof PgViewsError ? error.cause : undefined
      const hidden = emptyViewsIn(ledger, cause).find(({ key }) => key !== view.key)
      if (!hidden) throw error
      ledger.setOwesRows(view.key, false)
      await fill(context, [hidden])
      await fill(context, [view])
    }
  }
}

/** The views that owe rows, and that this error says were read. */
export function emptyViewsIn(ledger: Ledger, error: unknown): Name[] {
  if (sqlState(error) !== NOT_POPULATED) return []
  const named = ledger.allLifted((entry) => owesRows(entry) && (error as Error).message.includes(entry.name))
  return named.filter(({ name }) => !named.some((other) => other.name !== name && other.name.includes(name)))
}
