import { inform } from '../apply/log'
import type { Obstacle } from '../catalog/obstacles'
import { readSnapshots } from '../catalog/snapshots'
import { readViewsFrom } from '../catalog/views'
import type { PgViewsError } from '../errors'
import { display, type Name } from '../sql/name'
import { entryFor, isIncomplete, type Lifted } from './ledger'
import { asText, hasUserType, isPlaceholder } from './placeholder'
import { copyRows, dropUnusedCopies, isCopy } from './row-copies'
import type { Site } from './site'
import { Workbench } from './workbench'

/** Copies the rows of the declared materialized views among and above these. Nobody waits for that before they are locked. */
export async function copyRowsAbove({ run, session, ledger }: Site, roots: readonly Name[]): Promise<void> {
  const stored = (await readViewsFrom(session.read, roots)).filter(
    ({ key, materialized, populated, mayAct }) =>
      materialized && populated && mayAct && run.managed.has(key) && !ledger.lifted.get(key)?.copy,
  )
  for (const [key, view] of await readSnapshots(session.read, stored))
    ledger.lifted.set(key, { ...entryFor(view, ledger.lifted.get(key)), copy: await copyRows(session, view) })
}

/** Makes a copy anew with `text` for the columns that are in the way; failing that, gives it up. */
async function moveCopy({ session, ledger }: Site, obstacle: Obstacle): Promise<void> {
  const old = (await readSnapshots(session.read, await readViewsFrom(session.read, [obstacle]))).get(
    obstacle.key,
  )!
  const inTheWay = old.columns.filter((column) =>
    obstacle.columns?.length ? obstacle.columns.includes(column.name) : hasUserType(column),
  )
  const columns = asText(old.columns, (column) => inTheWay.includes(column))
  const copy =
    inTheWay.length + old.indexes.length > 0
      ? await copyRows(session, { ...old, indexes: inTheWay.length > 0 ? old.indexes : [] }, columns)
      : undefined
  for (const { key } of ledger.where((entry) => entry.copy === old.oid)) ledger.update(key, { copy })
  for (const [key, entry] of ledger.dropped)
    if (entry.copy === old.oid) ledger.dropped.set(key, { ...entry, copy })
  await dropUnusedCopies(session, ledger)
}

/**
 * Turns the views that stop a statement into placeholders. `stripped` holds those that have given up all that they
 * can for this statement. Says whether there was anything left to do.
 */
export async function lift(
  site: Site,
  obstacles: readonly Obstacle[],
  stripped: Set<string>,
): Promise<boolean> {
  const { session, ledger, columns } = site
  const copies = obstacles.filter(isCopy)
  for (const copy of copies) await moveCopy(site, copy)

  const views = obstacles.filter((view) => !isCopy(view) && !stripped.has(view.key))
  if (views.length === 0) return copies.length > 0
  const bench = await Workbench.open(site, views)
  await columns.watch([...bench.views.values()].filter(({ key }) => !ledger.uninvited.has(key)))
  const found = views.filter(({ key }) => bench.views.has(key))
  const real = found.filter(({ key }) => !ledger.lifted.get(key)?.placeholder)
  if (real.length > 0) inform(session.dataSource, `Stepping aside: ${real.map(display).join(', ')}.`)
  for (const { key } of real) await bench.hollow(key)
  for (const { key } of real.length > 0 ? [] : found) {
    await bench.hollow(key, true)
    stripped.add(key)
  }
  await bench.close(stripped)
  return copies.length + found.length > 0
}

/** A placeholder's query as it stands, and then with the successors of its tables and types. */
export async function* queriesOf({ successors }: Site, { query }: Lifted): AsyncGenerator<string> {
  if (isPlaceholder(query)) return
  yield query
  const rewritten = (await successors.rewrite())(query)
  if (rewritten !== query) yield rewritten
}

/** Puts back each placeholder that fits, with all that hangs on it. Gives why the others do not. */
export async function putBack(site: Site): Promise<Map<string, PgViewsError>> {
  const waiting = site.ledger.where(isIncomplete)
  if (waiting.length === 0) return new Map()
  const bench = await Workbench.open(site, waiting)
  const misfits = await bench.putBack((entry) => queriesOf(site, entry))
  return new Map([...misfits, ...[...(await bench.close())].filter(([key]) => !misfits.has(key))])
}
