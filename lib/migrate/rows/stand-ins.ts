// At a commit, the materialized views that were made anew are still empty. Filling them there would keep the
// migration's tables locked for as long as their queries run. So the copy of each one's old rows takes its place as
// its stand-in, and the view itself is built after the commit.
import { isDeepStrictEqual } from 'node:util'
import { type Index, readShapes, type Shape } from '../../postgres/catalog/shapes'
import { readSnapshots, type Snapshot } from '../../postgres/catalog/snapshots'
import { readViewsFrom } from '../../postgres/catalog/views'
import { reachable, topDown } from '../../postgres/graph'
import { identifier, keysOf, named } from '../../postgres/sql/name'
import { type RecordUpdate, updateRecords } from '../../sync/apply/records'
import { runSteps, succeeds } from '../../sync/operation/run-steps'
import type { ViewSession } from '../../sync/operation/view-session'
import { sameIndex } from '../../sync/plan/indexes'
import { canCarry } from '../../sync/plan/losses'
import { stepsOf } from '../../sync/plan/step'
import { type MigrationContext, nodeOf, tryChange } from '../state'
import { LockedViews } from '../views/locked-views'
import { type Lifted, owesRows } from '../views/states'
import { fill } from './fill'
import { type Copy, copyRows, defineFeed, readCopies } from './row-copies'

/** The copies of the views that owe rows, by the key of their view. A CASCADE may have taken one. */
async function copiesOfEmptyViews({ session, ledger }: MigrationContext): Promise<Map<string, Copy>> {
  const empty = ledger.allLifted((entry) => owesRows(entry) && entry.copy)
  const copies = empty.length > 0 ? await readCopies(session) : new Map<string, Copy>()
  return new Map(empty.flatMap(({ key, copy }) => (copies.has(copy!) ? [[key, copies.get(copy!)!]] : [])))
}

/** Gives a copy's indexes the names of its view's. They were built before anything was locked. */
async function nameIndexes(context: MigrationContext, view: Snapshot, copy: Copy): Promise<void> {
  const wanted = new Set(context.ledger.lifted(view.key)!.missing.indexes)
  const sqlFor = (spare: Index): string => {
    const { key } = named(view.schema, spare.name)
    const index = [...wanted].find(
      (other) => sameIndex(other, spare) && other.tablespace === spare.tablespace,
    )
    return index && wanted.delete(index)
      ? `ALTER INDEX ${key} RENAME TO ${identifier(index.name)}`
      : `DROP INDEX ${key}`
  }
  await runSteps(context.session, stepsOf(nodeOf(context, view), copy.indexes.map(sqlFor)))
  context.ledger.amend(view.key, {}, { indexes: [...wanted] })
}

/** The record of a view that has a stand-in: all that the build needs, less what it will find on the stand-in. */
function recordOf(view: Snapshot, standIn: Shape & Partial<Snapshot>): RecordUpdate {
  const isThere = (index: Index): boolean =>
    standIn.indexes.some((other) => other.name === index.name && sameIndex(other, index))
  const down = {
    ...view,
    standIn: true,
    // An earlier release adds these grants to the stand-in's own, which would undo a REVOKE.
    grants: view.grants.filter(({ grantee }) => grantee === view.owner),
    indexes: view.indexes.filter((index) => !isThere(index)),
    attachments: view.attachments.filter(
      ({ sql }) => !standIn.attachments?.some((other) => other.sql === sql),
    ),
    dependents: [],
    routines: [],
  }
  return [view, { managed: true, down }]
}

/**
 * Puts the copies in their views' places. Gives the keys of the views that cannot do with a stand-in; if there are any,
 * the caller has to undo it. `declared` are the views that will be built from their declarations.
 */
async function install(
  context: MigrationContext,
  locked: LockedViews,
  copies: ReadonlyMap<string, Copy>,
  declared: ReadonlySet<string>,
): Promise<string[]> {
  const { session, ledger } = context
  const views = topDown([...locked.views.values()]).flatMap(({ key }) =>
    copies.has(key) ? locked.intended(key) : [],
  )
  // The build remakes functions and policies from their printed form, so a stand-in under them needs the new types.
  const carrying = [...locked.views.values()].filter(({ routines }) => routines?.length).map(({ key }) => key)
  const outdated = standInsUnder(locked, carrying, copies).filter(
    (view) => !isDeepStrictEqual(view.columns, copies.get(view.key)!.columns),
  )
  if (outdated.length > 0) return keysOf(outdated)

  for (const view of views) {
    const copy = copies.get(view.key)!
    const lacks = (column: string): boolean => !copy.columns.some(({ name }) => name === column)
    if (view.grants.some(({ column }) => column !== null && lacks(column))) return [view.key]
    await locked.standIn(view.key, copy)
    await nameIndexes(context, view, copy)
    // The stand-in's function gets the view's query, so that a REFRESH works on it, as the restore of a dump needs.
    await succeeds(session, [defineFeed(copy, copy.columns, `(${view.definition}) fresh`, view.columns)])
  }

  const above = ledger.allLifted(({ state }) => state === 'placeholder')
  await locked.putBack(({ key, query, formerQuery }) =>
    formerQuery && declared.has(key) ? [query, formerQuery] : [query],
  )
  const incomplete = await locked.close()
  // The build remakes a hand-made view from its printed form, which on the stand-in must still mean the same.
  const isIntact = ({ key, query, printed: before }: Lifted): boolean => {
    const { state, printed } = ledger.lifted(key)!
    return (
      state !== 'placeholder' &&
      !incomplete.has(key) &&
      (declared.has(key) || printed === query || printed === before)
    )
  }
  const misfits = above.filter((entry) => !isIntact(entry)).map(({ key }) => key)
  if (misfits.length > 0) return misfits

  // Readers are waiting, and attachments take longest to read.
  const hasAttachments = views.some(({ attachments }) => attachments.length > 0)
  const standIns = await (hasAttachments ? readSnapshots : readShapes)(session.read, views)
  const records = views.map((view) => recordOf(view, standIns.get(view.key)!))
  await updateRecords(session, records)
  return []
}

/** Gives a copy the types that its view has now, if no value changes by that. */
async function recast(session: ViewSession, view: Snapshot, copy: Copy): Promise<string | undefined> {
  const columns = copy.columns.map(
    (column) => view.columns.find(({ name }) => name === column.name) ?? column,
  )
  const changed = columns.flatMap(({ name, type }, position) => {
    const [column, old] = [identifier(name), copy.columns[position]!.type]
    return type === old ? [] : `${column}::text::${type}::text::${old}::text IS DISTINCT FROM ${column}::text`
  })
  const oid = changed.length > 0 ? await copyRows(session, copy, columns) : undefined
  const altered = (): Promise<unknown[]> =>
    session.readPlain(`SELECT FROM ${copy.key} WHERE ${changed.join(' OR ')} LIMIT 1`)
  return oid && (await session.savepoint(altered).catch(() => [true])).length === 0 ? oid : undefined
}

/** The views beneath these, or among them, that would get a stand-in. */
function standInsUnder(
  locked: LockedViews,
  keys: readonly string[],
  copies: ReadonlyMap<string, Copy>,
): Snapshot[] {
  const beneath = reachable(keys, (key) => (copies.has(key) ? [] : (locked.views.get(key)?.reads ?? [])))
  return [...beneath].flatMap((key) => (copies.has(key) ? locked.views.get(key)! : []))
}

/** An empty view that has no copy, and the keys of the views that could be read before and would now show it. */
export interface Unserved {
  readonly empty: Lifted
  readonly readers: readonly string[]
}

export async function findUnserved(context: MigrationContext): Promise<Unserved[]> {
  const { session, ledger } = context
  const owing = ledger.allLifted(owesRows)
  const copies = await copiesOfEmptyViews(context)
  const lacking = owing.filter(({ key }) => !copies.has(key))
  const above = lacking.length > 0 ? await readViewsFrom(session.read, lacking) : []
  const plainOn = (key: string): string[] =>
    above.flatMap((view) => (!view.materialized && view.reads.includes(key) ? view.key : []))
  return lacking
    .map((empty) => ({
      empty,
      readers: [...reachable([empty.key], plainOn)].filter(
        (key) => (ledger.lifted(key)?.before ?? 'present') === 'present',
      ),
    }))
    .filter(({ readers }) => readers.length > 0)
}

/** Gives each empty declared view its stand-in, or where that cannot serve, fills it after all. */
export async function installStandIns(
  context: MigrationContext,
  declared: ReadonlySet<string>,
): Promise<void> {
  const { session, ledger } = context
  for (let mayRecast = true; ;) {
    const copies = await copiesOfEmptyViews(context)
    const hidden = [...copies].filter(([, copy]) => !copy.isView)
    for (const [key, copy] of hidden) {
      const view = ledger.lifted(key)!
      ledger.amend(key, { copy: await copyRows(session, copy, copy.columns, view.schema) })
      if (!ledger.lifted(key)!.copy) await fill(context, [view])
    }
    if (hidden.length > 0) continue
    if (copies.size === 0) return
    const copied = ledger.allLifted(({ key }) => copies.has(key))
    const locked = await LockedViews.open(context, copied)
    // The build could not make these views anew: they are another role's, or have a dependent that it cannot carry over.
    const pinned = [...locked.views.values()].filter(
      (view) =>
        !view.mayAct ||
        view.dependents.some(({ host, routine }) => !locked.views.has(host!) && !canCarry(view, routine)),
    )
    const attempt = (): Promise<string[]> => install(context, locked, copies, declared)
    const misfits =
      pinned.length > 0 ? keysOf(pinned) : await tryChange(context, attempt, (keys) => keys.length === 0)
    if (misfits.length === 0) return
    const views = standInsUnder(locked, misfits, copies)
    if (!mayRecast || pinned.length > 0) {
      await fill(context, views.length > 0 ? views : copied)
      continue
    }
    mayRecast = false
    for (const view of views) {
      const copy = await recast(session, view, copies.get(view.key)!)
      if (copy) ledger.amend(view.key, { copy })
    }
  }
}
