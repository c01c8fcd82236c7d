// The steps that an incremental view has in place of an ordinary materialized view's, or beside them.
import { readPublications } from '../../postgres/catalog/relations'
import { byKey, display, identifier, type Name, named, namesOf } from '../../postgres/sql/name'
import { takeAdvisoryLocks } from '../../sync/operation/advisory-locks'
import { underLocks } from '../../sync/operation/locks'
import { runSteps } from '../../sync/operation/run-steps'
import type { ViewSession } from '../../sync/operation/view-session'
import type { ViewChange } from '../../sync/plan/change'
import { aroundQuery } from '../../sync/plan/statements'
import { type Step, stepsOf } from '../../sync/plan/step'
import type { StorageSteps } from '../../sync/plan/storage-steps'
import type { ViewNode } from '../../sync/plan/view-node'
import { createCapture, dropCapture } from '../parts/capture'
import { createClockLog } from '../parts/clock-log'
import { savedStateOf, saveState } from '../parts/state'
import { giveParts, identifyRows, outerQuery, showRows } from '../parts/statements'
import { marking, tryStoringBounds } from '../refresh/marks'
import { AsBuilt, checkOwner, forgetCachedCode, logLocks, readPresentSettings } from '../refresh/running'
import { writeRecipe } from '../refresh/write-recipe'
import type { PartsPlan } from './assign-parts'

async function warnIfPublished(session: ViewSession, tables: readonly Name[]): Promise<void> {
  const publications = tables[0] ? await readPublications(session.readPlain, tables[0]) : []
  if (publications.length === 0) return
  const problem = `The publication ${publications.join(', ')} covers ${tables.map(display).join(', ')}, new for an incremental view`
  session.warn(`${problem}. Its subscribers stop until they have a table of that name with the same columns.`)
}

/** Runs the first fill. It empties the logs before the INSERT, so a write that the INSERT misses stays logged. */
async function fillWithRecipe(
  session: ViewSession,
  view: Name,
  parts: PartsPlan,
  insert: () => Promise<void>,
): Promise<void> {
  const { owner, state } = parts
  await takeAdvisoryLocks(session, logLocks(view))
  await checkOwner(session, view, owner)
  await new AsBuilt(session, owner, state, await readPresentSettings(session.readPlain)).during(async () => {
    await forgetCachedCode(session, parts, state)
    const { recipe } = await writeRecipe(session.read, parts, state, owner)
    await session.execute(recipe.logs.map((log) => `DELETE FROM ${log};`).join(''))
    await insert()
    await session.execute(marking(parts, recipe).join(';'))
    await tryStoringBounds(session, recipe)
    // A snapshot from before the triggers misses writes that no log has. Without a recipe, the next refresh is full.
    if (!session.environment.keepsSnapshot) await session.execute(saveState(parts, { ...state, recipe }))
  })
  await warnIfPublished(session, [parts.rows])
}

export function incrementalSteps(session: ViewSession, change: ViewChange, parts: PartsPlan): StorageSteps {
  const { node, action, fill } = change
  const { rows, query, captures, newClock, state, renewal, notes } = parts
  const { defaultGrantees } = session.environment
  const columns = namesOf(parts.columns)
  const later = captures.filter((capture) => capture.state === 'later')
  const linking = [
    ...later.flatMap((capture) => createCapture(capture, defaultGrantees)),
    ...(newClock ? createClockLog(newClock, defaultGrantees) : []),
    saveState(parts, state),
  ]
  const stays = action === 'keep'
  const needsLock = stays && !node.live!.parts!.isOwned
  return {
    kind: 'VIEW',
    rows,
    create: (name, clauses, define) => [
      ...define(query, { materialized: false }),
      ...stepsOf(node, [
        aroundQuery(rows, { ...clauses, asTable: true }).join(`TABLE ${query.key}`),
        identifyRows(rows, parts.columns),
        ...giveParts(parts, defaultGrantees),
        `CREATE VIEW ${name.key} AS ${outerQuery(node, parts, columns, state.populated)}`,
      ]),
    ],
    beforeFill: stepsOf(node, !stays || fill ? linking : []),
    fill: () => ({
      node,
      sql: `INSERT INTO ${rows.key} (${columns.map(identifier).join(', ')}) TABLE ${query.key}`,
      doing: 'filling',
      around: (insert) => fillWithRecipe(session, node, parts, insert),
    }),
    afterSwap: stepsOf(node, [
      // A view that stays may come to read one that is new, and so can get its captures only now.
      ...(stays && !fill && renewal ? linking : []),
      ...(needsLock ? giveParts(parts) : []),
      ...(stays && state.populated && !node.live!.populated ? [showRows(node, parts, columns)] : []),
    ]),
    needsLock,
    renewal,
    notes,
  }
}

/** The captures on tables that are there already. A spare one is only listed, for the result's `sql`. */
export function captureSteps({ environment }: ViewSession, node: ViewNode, { captures }: PartsPlan): Step[] {
  return captures
    .filter(({ state }) => state === 'absent' || state === 'spare')
    .flatMap((capture) =>
      createCapture(capture, environment.defaultGrantees).map((sql) => ({
        node,
        sql,
        done: capture.state === 'spare',
      })),
    )
}

/** Creates captures. Locking their tables waits for the writes in flight, so each is either committed or logged. */
export async function createCaptures(
  session: ViewSession,
  plans: readonly PartsPlan[],
  steps: readonly Step[],
): Promise<void> {
  const due = steps.filter(({ done }) => !done)
  if (due.length === 0) return
  const absent = plans.flatMap(({ captures }) => captures).filter(({ state }) => state === 'absent')
  const [tables, logs] = [[...byKey(absent.map(({ table }) => table)).values()], absent.map(({ log }) => log)]
  await underLocks(session, { views: [], tables, admitsReaders: true }, () => runSteps(session, due))
  await warnIfPublished(session, logs)
}

/** The drops of the captures that a view had, and has no use for after this change. */
export function sweptSteps({ node, action }: ViewChange, parts: PartsPlan | undefined): Step[] {
  const old = action === 'keep' && !parts ? undefined : node.live?.parts
  const needless = (savedStateOf(old)?.logs ?? []).filter((log) => !parts?.state.logs.includes(log))
  return needless.flatMap((log) => stepsOf(node, dropCapture(named(old!.query.schema, log))))
}
