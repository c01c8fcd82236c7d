// Carries out what a plan does to incremental views beyond plain statements.
import type { DataSource } from 'typeorm'
import { messageOf } from '../../errors/error'
import { readSettings } from '../../postgres/catalog/environment'
import type { SavedState } from '../../postgres/catalog/parts'
import { readPublications, readRecords } from '../../postgres/catalog/records'
import { warn } from '../../postgres/session/log'
import { type Session, setLocally } from '../../postgres/session/session'
import { byKey, display, type Name, named } from '../../postgres/sql/name'
import type { Plan } from '../../sync/apply/prepare-plan'
import { storeLocks, syncLocks, takeAdvisoryLocks } from '../../sync/operation/advisory-locks'
import type { Transactions } from '../../sync/operation/attempts'
import { underLocks } from '../../sync/operation/locks'
import { runSteps, succeeds } from '../../sync/operation/run-steps'
import type { Step } from '../../sync/plan/step'
import { bareNode } from '../../sync/plan/view-node'
import type { LiveCapture } from '../catalog/captures'
import { dropCapture, resetCapture } from '../parts/capture'
import { type PartNames, saveState } from '../parts/statements'
import { writeRecipe } from '../refresh/write-recipe'
import type { PartsPlan } from './assign-parts'
import { readInventory, strayCaptures } from './inventory'

/** As `REFRESH` does, this runs a view's query as its owner. It also takes on the settings of the view's build. */
export async function asBuilt<T>(
  session: Session,
  owner: string,
  state: SavedState,
  work: () => Promise<T>,
): Promise<T> {
  const settings: Record<string, string> = {
    ...state.settings,
    jit: 'off',
    row_security: 'on',
    ...(owner !== session.environment.user && { role: owner }),
  }
  const before = await readSettings(session.readPlain, Object.keys(settings))
  const differing = Object.entries(settings).filter(([name, value]) => before[name] !== value)
  await session.execute(setLocally(Object.fromEntries(differing)))
  const result = await work()
  const restored = [...differing.map(([name]) => name), 'row_security']
  await session.execute(setLocally(Object.fromEntries(restored.map((name) => [name, before[name]!]))))
  return result
}

async function warnIfPublished({ readPlain, dataSource }: Session, tables: readonly Name[]): Promise<void> {
  const publications = tables[0] ? await readPublications(readPlain, tables[0]) : []
  if (publications.length === 0) return
  const problem = `The publication ${publications.join(', ')} covers ${tables.map(display).join(', ')}, new for an incremental view`
  warn(
    dataSource,
    `${problem}. Its subscribers stop until they have a table of that name with the same columns.`,
  )
}

/** Taking the locks waits for the writes in flight, so each write is either committed by then, or logged. */
export async function createCaptures(session: Session, { captures, changes }: Plan): Promise<void> {
  const steps = captures.filter(({ done }) => !done)
  if (steps.length === 0) return
  const due = changes.flatMap(({ store }) => store?.captures ?? []).filter(({ state }) => state === 'absent')
  const tables = [...byKey(due.map(({ table }) => table)).values()]
  await underLocks(session, { views: [], tables, admitsReaders: true }, () => runSteps(session, steps))
  await warnIfPublished(
    session,
    due.map(({ log }) => log),
  )
}

/** For when what a store rests on has changed. A capture that is gone, or not this role's, is left to the recipe to doubt. */
export async function forgetCachedCode(
  session: Session,
  { query }: PartNames,
  { logs }: SavedState,
): Promise<void> {
  // A function's plan is kept though a better match for one of its calls has been created.
  await session.execute('DISCARD PLANS')
  for (const log of logs) await succeeds(session, [resetCapture(named(query.schema, log))])
}

/** The logs are emptied before the rows are read, so they keep at least all that the rows lack. */
async function fill(session: Session, step: Step, store: PartsPlan): Promise<void> {
  const { owner, state } = store
  await takeAdvisoryLocks(session, storeLocks(step.node))
  await asBuilt(session, owner, state, async () => {
    await forgetCachedCode(session, store, state)
    const { recipe } = await writeRecipe(session.read, store, state, owner)
    await session.execute(recipe.logs.map((log) => `DELETE FROM ${log};`).join(''))
    await runSteps(session, [step])
    // An old snapshot misses what was committed before the triggers came.
    if (!session.environment.keepsSnapshot) await session.execute(saveState(store, { ...state, recipe }))
  })
  await warnIfPublished(session, [store.rows])
}

/** `runSteps`, for steps that may fill stores. */
export async function runWithFills(session: Session, steps: readonly Step[]): Promise<void> {
  let next = 0
  for (const [position, step] of steps.entries()) {
    if (!step.fills) continue
    await runSteps(session, steps.slice(next, position))
    await fill(session, step, step.fills)
    next = position + 1
  }
  await runSteps(session, steps.slice(next))
}

export function dropCaptures(session: Session, captures: readonly LiveCapture[]): Promise<void> {
  const tables = [...byKey(captures.flatMap(({ table }) => table ?? [])).values()]
  const steps = captures.flatMap((capture) =>
    dropCapture(capture).map((sql) => ({ node: bareNode(capture), sql })),
  )
  return underLocks(session, { views: [], tables }, () => runSteps(session, steps))
}

/** The views are as they should be by now, so a failure is only a warning. */
export async function sweepCaptures({ transact }: Transactions, dataSource: DataSource): Promise<void> {
  const sweep = async (session: Session): Promise<void> => {
    await takeAdvisoryLocks(session, syncLocks(session))
    const records = await readRecords(session.read, session.defaultSchema)
    await dropCaptures(session, strayCaptures(await readInventory(session, records.values())))
  }
  await transact(sweep).catch((error: unknown) =>
    warn(dataSource, `Triggers that no view needs are left until the next sync. ${messageOf(error)}`),
  )
}
