// Moves views between being absent and being in the database.
import type { PlacedView } from '../../declare/declared-view'
import { readRecords } from '../../postgres/catalog/records'
import { readViewsNamed } from '../../postgres/catalog/relations'
import type { Column } from '../../postgres/catalog/shapes'
import type { Snapshot } from '../../postgres/catalog/snapshots'
import { topDown } from '../../postgres/graph'
import type { Name } from '../../postgres/sql/name'
import { updateRecords } from '../../sync/apply/records'
import { runSteps, tryGroups } from '../../sync/operation/run-steps'
import { aroundQuery } from '../../sync/plan/statements'
import { type MigrationContext, nodeOf } from '../state'
import { withExistingRoles } from './drops'
import { type Dropped, droppedEntry, meaningOf, newEntry } from './ledger'
import { copyRowsAbove, putBack } from './lift'
import { LockedViews } from './locked-views'
import { asText, placeholderQuery } from './placeholder'
import { accessSteps, defineStep } from './view-steps'

/** Brings dropped views back, each as a placeholder if it does not fit. One whose name or schema is gone stays dropped. */
export async function bringBack(context: MigrationContext, entries: readonly Dropped[]): Promise<void> {
  const { session, ledger } = context
  if (entries.length === 0) return
  for (const { view: dropped, ...common } of entries) {
    const view = await withExistingRoles(context, dropped)
    const { key, definition: query, reads, indexes, attachments, options } = view
    const create = async (columns: readonly Column[]): Promise<boolean> => {
      const steps = [
        defineStep(context, view, placeholderQuery(view, columns)),
        ...accessSteps(context, view),
      ]
      return (await tryGroups(session, new Map([[key, steps]]))).size === 0
    }
    if (!(await create(view.columns)) && !(await create(asText(view.columns)))) continue
    ledger.dropped.delete(key)
    ledger.lifted.set(key, {
      ...newEntry(view),
      ...common,
      placeholder: true,
      query,
      reads,
      meaning: meaningOf(view),
      missing: { indexes, attachments, options },
      owesRows: view.materialized && view.populated,
    })
  }
  await putBack(context)
}

/** Drops views, to bring them back later. The views on them become placeholders. */
export async function dropForNow(context: MigrationContext, views: readonly Name[]): Promise<void> {
  const { ledger } = context
  if (views.length === 0) return
  const locked = await LockedViews.open(context, views)
  for (const { key } of topDown([...locked.views.values()])) {
    if (!views.some((view) => view.key === key)) continue
    const view = await locked.remove(key)
    ledger.dropped.set(key, droppedEntry(view, ledger.lifted.get(key)))
    ledger.lifted.delete(key)
  }
  await locked.close()
}

/** For a view that was never made, and whose declaration does not fit yet. It can take grants, which the real one then gets. */
export async function createBlank(context: MigrationContext, view: PlacedView): Promise<void> {
  const { session, ledger } = context
  const query = placeholderQuery(view, [])
  const sql = aroundQuery(view, { materialized: view.materialized }).join(query)
  await runSteps(session, [{ node: nodeOf(context, view), sql }])
  ledger.lifted.set(view.key, { ...newEntry(view), query, wasAbsent: true })
  ledger.presumedAbsent.add(view.key)
  await ledger.locate(session.read, [view])
}

/** Gives what earlier transactions recorded of declared views that are present, or absent, and forgets it. */
async function takeRecords({ run, session }: MigrationContext, present: boolean): Promise<Snapshot[]> {
  const records = [...(await readRecords(session.read, session.defaultSchema)).values()]
  const all = records.flatMap(({ key, down }) => (down && run.managed.has(key) ? down : []))
  const found = await readViewsNamed(session.readPlain, all)
  const views = all.filter(({ key, standIn }) => (present ? standIn && found.has(key) : !found.has(key)))
  await updateRecords(
    session,
    views.map((view) => [view, { down: null }]),
  )
  return views
}

/** Takes into the ledger the views that earlier transactions left down. */
export async function takeOverDown(context: MigrationContext): Promise<void> {
  const { ledger } = context
  for (const view of await takeRecords(context, false)) {
    const { droppedByName, droppedByCascade, key } = view
    ledger.dropped.set(key, {
      ...droppedEntry({ ...view, standIn: undefined }),
      wasAbsent: true,
      wasDown: true,
      droppedByName,
    })
    if (droppedByName || droppedByCascade) ledger.presumedAbsent.add(key)
  }
}

/** Makes stand-ins that were never replaced lifted views again, each with its own query and a copy of its rows. */
export async function takeOverStandIns(context: MigrationContext): Promise<void> {
  const standIns = await takeRecords(context, true)
  await copyRowsAbove(context, standIns)
  const locked = await LockedViews.open(context, standIns)
  for (const view of standIns) {
    const { key, definition: query, reads, indexes, attachments } = view
    locked.entry(key)
    context.ledger.update(key, {
      query,
      reads,
      meaning: meaningOf(view),
      missing: { indexes, attachments, options: [] },
    })
    await locked.makePlaceholder(key)
  }
  await locked.close()
  await putBack(context)
}
