// A trial is a view that is created only to see what PostgreSQL makes of a query. It reads the real sources, or the
// trials of those whose columns change.
import { isDeepStrictEqual } from 'node:util'
import { type PgViewsError, reworded } from '../../errors/error'
import { readShapes, type Shape } from '../../postgres/catalog/shapes'
import { readSnapshots } from '../../postgres/catalog/snapshots'
import type { Name } from '../../postgres/sql/name'
import type { Redirection } from '../../postgres/sql/redirect'
import { trySteps } from '../operation/run-steps'
import type { ViewSession } from '../operation/view-session'
import { columnMisfit, columnMismatches } from '../plan/comparison'
import { routineTrials } from '../plan/routines'
import { createStep } from '../plan/step'
import type { Resolver } from '../plan/view-graph'
import type { ViewNode } from '../plan/view-node'
import { mergeOptions } from '../plan/view-options'
import { runTrials, type Trial, trialName } from './trials'

/** One view's trial, whether or not PostgreSQL took it. */
export interface ViewTrial {
  readonly node: ViewNode
  /** The name that it was tried under: the node itself, if that is its real one. */
  readonly name: Name
  readonly live?: Shape
  /** What PostgreSQL made of it. Absent if PostgreSQL refused it. */
  readonly trial?: Shape
  readonly faults: readonly PgViewsError[]
  /** The trial has another name and other columns than the live view, so the views above have to be tried on it. */
  readonly hasNewColumns: boolean
}

/** The trials of the levels beneath, by key. `null` is a view that was not tried, because one beneath it failed. */
type Earlier = ReadonlyMap<string, ViewTrial | null>

interface TrialContext {
  readonly session: ViewSession
  readonly hasSyncLock: boolean
  /** The shapes of the views as they are now, as far as they have been read. */
  readonly liveShapes: Map<string, Shape>
  readonly earlier: Earlier
  readonly toTrials: Redirection
}

function hasFailed(earlier: Earlier, key: string): boolean {
  const tried = earlier.get(key)
  // A hand-made view that does not fit is still there for those above it.
  return tried === null || Boolean(tried && !tried.trial && (tried.node.query || !tried.node.live))
}

/** A view that keeps its definition is tried only if columns that it may use have changed. */
function needsTrial(earlier: Earlier, { query, down, reads }: ViewNode): boolean {
  const breaksReaders = (key: string): boolean => {
    const { live, trial } = earlier.get(key) ?? {}
    return Boolean(live && trial && columnMisfit(live.columns, trial.columns))
  }
  return Boolean(query || down) || reads.some(breaksReaders)
}

function trialFor(
  { session, hasSyncLock, earlier, toTrials }: TrialContext,
  node: ViewNode,
  live?: Shape,
): Trial {
  const { query, declared, down, reads } = node
  const name =
    hasSyncLock && query && !node.live ? node : trialName(query ? node.schema : session.defaultSchema)
  const { materialized = false, options, tablespace } = (query && declared) ?? {}
  const clauses = { materialized, options: mergeOptions({}, options), tablespace }
  const before = down?.standIn ? down : (live ?? down)
  const redirection = reads.some((key) => earlier.get(key)?.hasNewColumns) ? toTrials : undefined
  const printed = query ? undefined : before!.definition
  return { name, steps: [createStep(node, name, clauses, printed, redirection)] }
}

/** PostgreSQL's message may name the trial view of a source, which means nothing to the user. */
function faultWithRealNames(fault: PgViewsError, earlier: Earlier): PgViewsError {
  const realName = (word: string): string =>
    [...earlier.values()].find((tried) => tried?.hasNewColumns && tried.name.name === word)?.node.name ?? word
  return reworded(fault, { problem: fault.problem.replace(/\w+/g, realName) })
}

async function readLiveShapes(
  { session, liveShapes }: TrialContext,
  nodes: readonly ViewNode[],
): Promise<void> {
  const unread = nodes.filter(({ key, live }) => live && !liveShapes.has(key))
  for (const [key, shape] of await readShapes(session.read, unread)) liveShapes.set(key, shape)
}

/** Tries views, each after those that it reads. Those that PostgreSQL refused come first in the result. */
async function tryLevel(
  context: TrialContext,
  nodes: readonly ViewNode[],
  definitions: boolean,
): Promise<ViewTrial[]> {
  const { session, liveShapes, earlier } = context
  await readLiveShapes(context, nodes)
  const liveOf = ({ key }: Name): Shape | undefined => liveShapes.get(key)
  const trials = new Map(nodes.map((node) => [node, trialFor(context, node, liveOf(node))]))
  const { shapes, faults } = await runTrials(session, trials, { definitions })
  return [...faults.keys(), ...shapes.keys()].map((node) => {
    const [{ name }, live, trial] = [trials.get(node)!, liveOf(node), shapes.get(node)]
    const hasNewColumns = Boolean(trial) && name !== node && !isDeepStrictEqual(live?.columns, trial!.columns)
    const tried = { node, name, live, trial, hasNewColumns }
    if (!trial) return { ...tried, faults: [faultWithRealNames(faults.get(node)!, earlier)] }
    return { ...tried, faults: node.query ? columnMismatches(node, trial.columns) : [] }
  })
}

/** Makes the functions on these views' rows anew on their trials, for the views above that call them. A fault is left for a later step to report. */
async function tryFunctions({ session, toTrials }: TrialContext, nodes: readonly ViewNode[]): Promise<void> {
  const existing = nodes.map(({ live }) => live!)
  const snapshots = await readSnapshots(session.read, existing)
  const views = new Map(nodes.map((node) => [node, snapshots.get(node.key)!]))
  const steps = routineTrials(views, toTrials, trialName)(new Set()).filter(({ isInternal }) => !isInternal)
  await trySteps(session, steps)
}

/** Creates the views' queries as trial views, a level at a time. None is run. */
export async function tryViews(
  session: ViewSession,
  levels: readonly (readonly ViewNode[])[],
  resolve: Resolver,
  hasSyncLock: boolean,
): Promise<ViewTrial[]> {
  const nodes = levels.flat()
  const earlier = new Map<string, ViewTrial | null>()
  const toTrials: Redirection = (reference) => {
    const tried = earlier.get(resolve(reference)!)
    return tried?.hasNewColumns ? tried.name : undefined
  }
  const context = { session, hasSyncLock, liveShapes: new Map(), earlier, toTrials }
  await readLiveShapes(
    context,
    nodes.filter(({ query }) => query),
  )
  const anyExists = nodes.some(({ live, down }) => live ?? down)
  const functionSources = new Set(nodes.flatMap(({ boundTo = [] }) => boundTo))

  const skipAboveFailed = (level: readonly ViewNode[]): void => {
    for (const { key, reads } of level)
      if (reads.some((source) => hasFailed(earlier, source))) earlier.set(key, null)
  }

  // Where all views are new, and are tried under their real names, no trial depends on the shape of another.
  for (const level of hasSyncLock && !anyExists ? [nodes] : levels) {
    skipAboveFailed(level)
    const due = level.filter((node) => !earlier.has(node.key) && needsTrial(earlier, node))
    for (const tried of await tryLevel(context, due, anyExists)) earlier.set(tried.node.key, tried)
    skipAboveFailed(level)
    const reshaped = due.filter(
      ({ key, live }) => live && functionSources.has(key) && earlier.get(key)!.hasNewColumns,
    )
    // Once the functions are set aside, their callers would be printed with the wrong names.
    if (reshaped.length > 0)
      await readLiveShapes(
        context,
        nodes.filter(({ boundTo }) => boundTo?.length),
      )
    await tryFunctions(context, reshaped)
  }
  return [...earlier.values()].filter((tried) => tried !== null)
}
