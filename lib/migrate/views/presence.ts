// Moves views between being absent and being in the database.
import type { PlacedView } from '../../declare/declared-view'
import { readMissing } from '../../postgres/catalog/names'
import { readRecords } from '../../postgres/catalog/records'
import { readViewsNamed } from '../../postgres/catalog/relations'
import type { Column } from '../../postgres/catalog/shapes'
import { readSnapshots, type Snapshot } from '../../postgres/catalog/snapshots'
import { readViewsFrom } from '../../postgres/catalog/views'
import { topDown } from '../../postgres/graph'
import { display, keysOf, type Name } from '../../postgres/sql/name'
import { wordOf, wordsIn } from '../../postgres/sql/words'
import { type RecordUpdate, updateRecords } from '../../sync/apply/records'
import { runSteps, trySteps } from '../../sync/operation/run-steps'
import { fittingsMissingFrom, mergeSnapshots } from '../../sync/plan/merge-snapshots'
import { aroundQuery } from '../../sync/plan/statements'
import { accessSteps } from '../../sync/plan/step'
import { type MigrationContext, nodeOf } from '../state'
import type { AnalyzedStatement } from '../watch/analyzer'
import { copyRowsAbove, putBack } from './lift'
import { LockedViews } from './locked-views'
import { asText, placeholderQuery } from './placeholder'
import { definitionOf, type Dropped } from './states'
import { defineStep } from './view-steps'

/** Creates dropped views again, as placeholders if they do not fit. One that cannot be created stays dropped. */
export async function bringBack(context: MigrationContext, entries: readonly Dropped[]): Promise<void> {
  const { session, ledger } = context
  if (entries.length === 0) return
  for (const entry of entries) {
    const view = await withExistingRoles(context, entry.view)
    const access = accessSteps(nodeOf(context, view), view, session.environment)
    const create = async (columns: readonly Column[]): Promise<boolean> => {
      const placeholder = defineStep(context, view, placeholderQuery(view, columns))
      return !(await trySteps(session, [placeholder, ...access]))
    }
    if ((await create(view.columns)) || (await create(asText(view.columns)))) ledger.broughtBack(view)
  }
  await putBack(context)
}

/** Drops views, to bring them back later. The views on them become placeholders. */
export async function dropForNow(context: MigrationContext, views: readonly Name[]): Promise<void> {
  if (views.length === 0) return
  const locked = await LockedViews.open(context, views)
  for (const { key } of topDown([...locked.views.values()])) {
    if (keysOf(views).includes(key)) context.ledger.droppedForNow(await locked.remove(key))
  }
  await locked.close()
}

/** Creates a placeholder for a view that was never made and does not fit yet. The view later gets its grants. */
export async function createBlank(context: MigrationContext, view: PlacedView): Promise<void> {
  const { session, ledger } = context
  const query = placeholderQuery(view, [])
  const sql = aroundQuery(view, { materialized: view.materialized }).join(query)
  await runSteps(session, [{ node: nodeOf(context, view), sql }])
  ledger.supplied(view, { isNew: true })
  ledger.amend(view.key, { query })
  await ledger.locate(session.read, [view])
}

/** Takes out of `pgviews_metadata` the declared views that have a stand-in (`present`), or else those that are down. */
async function takeRecords({ run, session }: MigrationContext, present: boolean): Promise<Snapshot[]> {
  const records = [...(await readRecords(session.read, session.defaultSchema)).values()]
  const all = records.flatMap(({ key, down }) => (down && run.managed.has(key) ? down : []))
  const found = await readViewsNamed(session.readPlain, all)
  const views = all.filter(({ key, standIn }) => (present ? standIn && found.has(key) : !found.has(key)))
  const forgotten = views.map((view): RecordUpdate => [view, { down: null }])
  await updateRecords(session, forgotten)
  return views
}

/** Takes into the ledger the views that earlier transactions left down. */
export async function takeOverDown(context: MigrationContext): Promise<void> {
  for (const view of await takeRecords(context, false)) context.ledger.foundDown(view)
}

/** Makes stand-ins that were never replaced lifted views again, each with its own query and a copy of its rows. */
export async function takeOverStandIns(context: MigrationContext): Promise<void> {
  const standIns = await takeRecords(context, true)
  await copyRowsAbove(context, standIns)
  const locked = await LockedViews.open(context, standIns)
  for (const view of standIns) {
    const { key, indexes, attachments } = view
    locked.entry(key)
    context.ledger.amend(key, definitionOf(view), { indexes, attachments, options: [] })
    await locked.makePlaceholder(key)
  }
  await locked.close()
  await putBack(context)
}

/** Whether a statement's code may REVOKE on a view. A name that the code puts together could be any. */
function mayRevokeOn({ revokes }: AnalyzedStatement, { name }: Name): boolean {
  return revokes.some((sql) => wordsIn([sql]).has(wordOf(name)) || /\bALL\s+TABLES\b|%|\|\|/i.test(sql))
}

/**
 * After the statement: finds the dropped views that it has made again. A declared one gets its owner and grants
 * back now, so that a later REVOKE holds. One that the migration did not know to be absent gets everything back.
 */
export async function adoptRemade(context: MigrationContext, statement: AnalyzedStatement): Promise<void> {
  const { run, session, ledger } = context
  const remade = await readViewsNamed(session.readPlain, ledger.allDropped())
  if (remade.size === 0) return
  const views = (await readViewsFrom(session.read, [...remade.values()])).filter(({ key }) => remade.has(key))
  for (const [key, live] of await readSnapshots(session.read, views)) {
    const onPurpose = ledger.isPresumedAbsent(key)
    if (onPurpose && !run.managed.has(key)) {
      ledger.disowned(key)
      continue
    }

    const earlier = await withExistingRoles(context, ledger.dropped(key)!.view)
    const merged = mergeSnapshots(live, { ...earlier, droppedByName: onPurpose })
    ledger.adopted(live, fittingsMissingFrom(live, merged))
    const access = accessSteps(nodeOf(context, merged), merged, session.environment)
    const why = 'the statement that made it again may revoke them'
    if (!mayRevokeOn(statement, live)) await runSteps(session, access)
    else session.warn(`${display(live)} does not get its earlier grants back: ${why}.`)
  }
}

/** Leaves out the grants of roles that are gone: while a view is absent, nothing stops a migration from dropping them. */
async function withExistingRoles({ session }: MigrationContext, view: Snapshot): Promise<Snapshot> {
  const roles = view.grants.flatMap(({ grantee, grantor }) => [grantee ?? grantor, grantor])
  const gone = await readMissing(session.readPlain, 'role', roles)
  const problem = `${display(view)} comes back without its grants to ${gone.join(', ')}`
  if (gone.length > 0) session.warn(`${problem}: there is no such role now.`)
  const grants = view.grants.filter(
    ({ grantee, grantor }) => !gone.includes(grantee!) && !gone.includes(grantor),
  )
  return { ...view, grants }
}
