// A view that a migration drops is absent for it, as it would be without this package. If it is declared, or was
// built on one that is, it comes back: for a statement that needs it, and at the commit.
import { warn } from '../apply/log'
import { updateRecords } from '../apply/records'
import { runSteps, tryGroups } from '../apply/run-steps'
import { withSavepoint } from '../apply/savepoint'
import { readRecords } from '../catalog/records'
import { readRelations, readViewsNamed } from '../catalog/relations'
import type { Column } from '../catalog/shapes'
import { readSnapshots, type Snapshot } from '../catalog/snapshots'
import { readViewsFrom } from '../catalog/views'
import { throwTogether } from '../errors'
import { reachable, reversed } from '../graph'
import { mergeSnapshots } from '../plan/change'
import { wouldLose } from '../plan/losses'
import { topDown } from '../plan/steps'
import { display, mayMean, type Name, named } from '../sql/name'
import { wordOf } from '../sql/words'
import type { Foreseen } from './foresight'
import { type Dropped, entryFor, intended, type Lifted, newEntry, NOTHING_MISSING } from './ledger'
import { copyRowsAbove, putBack } from './lift'
import { asText, placeholderQuery } from './placeholder'
import { isCopy } from './row-copies'
import type { Run } from './run'
import { type Site, subjectOf } from './site'
import { accessSteps, defineStep, Workbench } from './workbench'

function droppedEntry(view: Snapshot, lifted?: Lifted): Dropped {
  const { copy, wasAbsent, wasDown, droppedByName } = lifted ?? {}
  return { ...named(view.schema, view.name), view, copy, wasAbsent, wasDown, droppedByName }
}

/**
 * The declared views that a statement may drop without an error. A plain drop is tried out. Anything else may have
 * effects that outlive a rollback, so it runs only once, and may drop any.
 */
export async function findEndangered(
  run: Run,
  statement: Foreseen,
  send: () => Promise<unknown>,
): Promise<Name[]> {
  const present = statement.cascades
    ? [...(await readViewsNamed(run.read, [...run.managed.values()])).values()]
    : []
  if (present.length === 0 || !isPlainDrop(statement)) return present
  const oids = present.map(({ oid }) => oid)
  const left = await withSavepoint(
    run.client,
    () => send().then(() => readRelations(run.read, oids)),
    () => false,
  )
  return present.filter(({ oid }) => !left.has(oid))
}

function isPlainDrop({ kind, columns = [] }: Foreseen): boolean {
  return kind === 'schema' && columns.every(({ change }) => change === 'drop')
}

/** What it would take to bring back these views and all above them. */
export async function prepareForDrop(
  site: Site,
  statement: Foreseen,
  views: readonly Name[],
): Promise<Dropped[]> {
  const { session, ledger } = site
  if (isPlainDrop(statement)) await copyRowsAbove(site, views)
  const above = (await readViewsFrom(session.read, views)).filter((view) => !isCopy(view))
  return [...(await readSnapshots(session.read, above))].map(([key, live]) => {
    const lifted = ledger.lifted.get(key)
    return droppedEntry(intended(live, lifted), lifted)
  })
}

/** After the statement: notes which of the endangered views fell and are to come back, and gives them. */
export async function noteDrops(
  site: Site,
  statement: Foreseen,
  endangered: readonly Dropped[],
): Promise<Snapshot[]> {
  const { run, session, ledger } = site
  const { droppedViews, opaque, words } = statement
  const isNamed = (view: Name): boolean =>
    droppedViews?.some((name) => mayMean(name, view)) ?? (opaque && words.has(wordOf(view.name)))
  for (const entry of ledger.dropped.values()) {
    if (droppedViews && isNamed(entry) && !run.managed.has(entry.key)) ledger.dropped.delete(entry.key)
  }

  const left = await readRelations(
    session.readPlain,
    endangered.map(({ view }) => view.oid),
  )
  const fallen = endangered.filter(
    ({ view }) => !left.has(view.oid) && (run.managed.has(view.key) || !isNamed(view)),
  )
  const reads = new Map(fallen.map(({ key, view }) => [key, view.reads]))
  const returning = reachable(
    [...reads.keys()].filter((key) => run.managed.has(key)),
    reversed(reads.keys(), (key) => reads.get(key)!),
  )
  const entries = fallen.filter(({ key }) => returning.has(key))
  throwTogether(
    entries.flatMap(({ view }) => {
      const why = `the migration drops it, and this role may not act for its owner ${view.owner} to bring it back`
      return view.mayAct ? [] : wouldLose(subjectOf(site, view), 'the view', why)
    }),
  )
  for (const entry of entries) {
    ledger.dropped.set(entry.key, { ...entry, droppedByName: Boolean(droppedViews && isNamed(entry)) })
    ledger.uninvited.add(entry.key)
  }
  return entries.map(({ view }) => view)
}

/**
 * After the statement: finds the dropped views that it has made again. A declared one gets its owner and grants
 * back now, so that a later REVOKE holds. One that the migration did not know to be absent gets everything back.
 */
export async function adoptRemade(site: Site, { revokes }: Foreseen): Promise<void> {
  const { run, session, ledger } = site
  const remade = [...(await readViewsNamed(session.readPlain, [...ledger.dropped.values()])).values()]
  const above = remade.length > 0 ? await readViewsFrom(session.read, remade) : []
  for (const [key, live] of await readSnapshots(
    session.read,
    above.filter((view) => ledger.dropped.has(view.key)),
  )) {
    const { view, ...standing } = ledger.dropped.get(key)!
    const onPurpose = ledger.uninvited.delete(key)
    ledger.dropped.delete(key)
    if (onPurpose && !run.managed.has(key)) continue

    const merged = mergeSnapshots(live, { ...view, droppedByName: onPurpose })
    const entry = { ...standing, ...entryFor(live, ledger.lifted.get(key)), copy: undefined }
    ledger.lifted.set(
      key,
      entryFor(live, {
        ...entry,
        missing: { ...NOTHING_MISSING, indexes: merged.indexes, attachments: merged.attachments },
      }),
    )
    if (!revokes) await runSteps(session, accessSteps(site, merged))
    else
      warn(
        run.dataSource,
        `${display(live)} does not get its earlier grants back: the statement that made it again also revokes.`,
      )
  }
}

/** Brings dropped views back, each as a placeholder if it does not fit. One whose name or schema is gone stays dropped. */
export async function revive(site: Site, entries: readonly Dropped[]): Promise<void> {
  const { session, ledger } = site
  const taken = await readViewsNamed(session.readPlain, entries)
  for (const { view, ...standing } of entries.filter(({ key }) => !taken.has(key))) {
    const { key, definition: query, reads, indexes, attachments, options } = view
    const create = async (columns: readonly Column[]): Promise<boolean> => {
      const steps = [
        defineStep(site, view, view, placeholderQuery(view, columns)),
        ...accessSteps(site, view),
      ]
      return (await tryGroups(session, new Map([[key, steps]]))).size === 0
    }
    if (!(await create(view.columns)) && !(await create(asText(view.columns)))) continue
    ledger.dropped.delete(key)
    ledger.lifted.set(key, {
      ...newEntry(view),
      ...standing,
      placeholder: true,
      query,
      reads,
      missing: { indexes, attachments, options },
      owesRows: view.materialized && view.populated,
    })
  }
  await putBack(site)
}

/** Drops views, to bring them back later. The views on them become placeholders. */
export async function withdraw(site: Site, views: readonly Name[]): Promise<void> {
  const { ledger } = site
  if (views.length === 0) return
  const bench = await Workbench.open(site, views)
  for (const { key } of topDown([...bench.views.values()])) {
    if (!views.some((view) => view.key === key)) continue
    const view = await bench.drop(key)
    ledger.dropped.set(key, droppedEntry(view, ledger.lifted.get(key)))
    ledger.lifted.delete(key)
  }
  await bench.close()
}

/** Takes into the ledger the views that earlier transactions left down, and the stand-ins that were never replaced. */
export async function takeOverRecords(site: Site): Promise<void> {
  const { run, session, ledger } = site
  const records = [...(await readRecords(session.read, session.home)).values()]
  const left = records.flatMap(({ key, down }) => (down && run.managed.has(key) ? down : []))
  const present = await readViewsNamed(session.readPlain, left)
  const down = left.filter(({ key }) => !present.has(key))
  const standIns = left.filter(({ key, standIn }) => standIn && present.has(key))
  await updateRecords(
    session,
    [...down, ...standIns].map((view) => [view, { down: null }]),
  )

  for (const view of down) {
    const { droppedByName, droppedByCascade, key } = view
    ledger.dropped.set(key, {
      ...droppedEntry({ ...view, standIn: undefined }),
      wasAbsent: true,
      wasDown: true,
      droppedByName,
    })
    if (droppedByName || droppedByCascade) ledger.uninvited.add(key)
  }
  if (standIns.length === 0) return
  await copyRowsAbove(site, standIns)
  const bench = await Workbench.open(site, standIns)
  for (const { key, definition: query, reads, indexes, attachments } of standIns) {
    bench.entry(key)
    ledger.update(key, { query, reads, missing: { indexes, attachments, options: [] } })
    await bench.hollow(key)
  }
  await bench.close()
  await putBack(site)
}
