import type { PgViewsError } from '../../errors/error'
import { readSnapshots } from '../../postgres/catalog/snapshots'
import { type LiveView, readViewsFrom } from '../../postgres/catalog/views'
import { inform } from '../../postgres/session/log'
import { display, keysOf, type Name } from '../../postgres/sql/name'
import { definitionTrial, runTrials } from '../../sync/compare/trials'
import { copyView } from '../rows/row-copies'
import { type MigrationContext, nodeOf } from '../state'
import { LockedViews } from './locked-views'
import { isPlaceholder } from './placeholder'
import type { Lifted } from './states'

/** Copies the rows of the declared materialized views among and above these, before any is locked. */
export async function copyRowsAbove(context: MigrationContext, roots: readonly Name[]): Promise<void> {
  const { run, session, ledger } = context
  const needsCopy = ({ key, materialized, populated, mayAct }: LiveView): boolean =>
    materialized && populated && mayAct && run.managed.has(key) && !ledger.lifted(key)?.copy
  const stored = (await readViewsFrom(session.read, roots)).filter(needsCopy)
  for (const [key, view] of await readSnapshots(session.read, stored)) {
    ledger.enter(view)
    ledger.amend(key, { copy: await copyView(context, view) })
  }
}

/**
 * Turns the views that block a statement into placeholders. If all are already, it strips their user-defined types,
 * rules and triggers too, and adds them to `stripped`. It gives false if no view is left to lift or strip.
 */
export async function lift(
  context: MigrationContext,
  obstacles: readonly Name[],
  stripped: Set<string>,
): Promise<boolean> {
  const { run, session, ledger, columns } = context
  const locked = await LockedViews.open(context, obstacles)
  await columns.watch([...locked.views.values()].filter(({ key }) => !ledger.isPresumedAbsent(key)))
  const found = obstacles.filter(({ key }) => locked.views.has(key) && !stripped.has(key))
  const real = found.filter(({ key }) => ledger.lifted(key)?.state !== 'placeholder')
  if (real.length > 0) inform(session.dataSource, `Stepping aside: ${real.map(display).join(', ')}.`)
  else for (const { key } of found) stripped.add(key)

  for (const { key } of real.length > 0 ? real : found) await locked.makePlaceholder(key, stripped.has(key))
  await locked.close(stripped)
  const aside = ledger.allLifted(({ key, state }) => state === 'placeholder' && locked.views.has(key))
  run.rehearsal?.steppedAside(keysOf(aside), [...locked.views.keys()])
  return found.length > 0
}

/** A placeholder's query as it stands, and then with the replacements of its tables and types. */
async function* candidateQueries(
  { replacements }: MigrationContext,
  { query }: Lifted,
): AsyncGenerator<string> {
  if (isPlaceholder(query)) return
  yield query
  const rewritten = (await replacements.rewrite())(query)
  if (rewritten !== query) yield rewritten
}

/** Puts back each placeholder that fits, with all that hangs on it. Gives why the others do not. */
export async function putBack(context: MigrationContext): Promise<Map<string, PgViewsError>> {
  const waiting = context.ledger.allLifted(
    ({ state, missing }) =>
      state === 'placeholder' || missing.indexes.length + missing.attachments.length > 0,
  )
  if (waiting.length === 0) return new Map()
  const locked = await LockedViews.open(context, waiting)
  const misfits = await locked.putBack((entry) => candidateQueries(context, entry))
  return new Map([...misfits, ...[...(await locked.close())].filter(([key]) => !misfits.has(key))])
}

/**
 * PostgreSQL resolves functions at CREATE VIEW, so a view that was put back while its function was dropped may use
 * another overload. This makes a hand-made view a placeholder again if its query would resolve differently now.
 */
export async function liftMisresolved(context: MigrationContext): Promise<void> {
  const { run, session, ledger } = context
  const inexact = ledger.allLifted(
    ({ key, state, query, printed }) => !run.managed.has(key) && state !== 'placeholder' && query !== printed,
  )
  if (inexact.length === 0) return
  const trials = inexact.map(
    (view) => [view, definitionTrial(nodeOf(context, view), view.schema, view.query)] as const,
  )
  const { shapes } = await session.withRollback(() => runTrials(session, new Map(trials)))
  const outdated = inexact.filter((view) => shapes.has(view) && shapes.get(view)!.definition !== view.printed)
  if (outdated.length === 0) return
  const locked = await LockedViews.open(context, outdated)
  for (const { key } of outdated) await locked.makePlaceholder(key)
  await locked.close()
}
