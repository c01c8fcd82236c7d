import { isDeepStrictEqual } from 'node:util'
import { readFunctionCallers } from '../catalog/calls'
import { readShapes, type Shape } from '../catalog/shapes'
import { readSnapshots } from '../catalog/snapshots'
import { PgViewsError } from '../errors/error'
import { columnMisfit, columnMismatches, type ViewComparison } from '../plan/comparison'
import { routineTrials } from '../plan/routines'
import { createStep } from '../plan/step'
import { labelOf, type PlanRequest, type Resolver, titleOf, type ViewNode } from '../plan/view-node'
import { mergeOptions } from '../plan/view-options'
import { tryGroups } from '../session/run-steps'
import type { Session } from '../session/session'
import { fromKey, type Name, qualified } from '../sql/name'
import { redirect, type Redirection } from '../sql/redirect'
import { type IndexedTrial, indexForms } from './index-forms'
import { sameDefinitions } from './same-definitions'
import { runTrials, type Trial, trialName } from './trials'

export interface Comparisons {
  readonly comparisons: ReadonlyMap<string, ViewComparison>
  readonly faults: readonly PgViewsError[]
  /** The only changes are new plain views, and their trials are those very views. */
  readonly isReal: boolean
}

function trialOf(
  session: Session,
  node: ViewNode,
  live: Shape | undefined,
  standIn: Redirection | undefined,
  hasSyncLock: boolean,
): Trial {
  const { query, declared, down } = node
  const name = hasSyncLock && query && !node.live ? node : trialName(query ? node.schema : session.home)
  const storage = query
    ? {
        materialized: declared!.materialized,
        options: mergeOptions({}, declared!.options),
        tablespace: declared!.tablespace,
      }
    : { materialized: false }
  const before = down?.standIn ? down : (live ?? down)
  return {
    name,
    steps: [createStep(node, name, storage, query ? undefined : before!.definition, standIn)],
  }
}

/** So that the views that call a function on a reshaped view's rows are tried on its new rows. What fails here fails again later. */
async function tryFunctions(
  session: Session,
  reshaped: readonly ViewNode[],
  toTrials: Redirection,
): Promise<void> {
  const snapshots = await readSnapshots(
    session.read,
    reshaped.map(({ live }) => live!),
  )
  const views = new Map(reshaped.map((node) => [node, snapshots.get(node.key)!]))
  if (views.size > 0)
    await tryGroups(session, new Map([[views, routineTrials(views, toTrials, trialName)(new Set())]]))
}

/** An aliased trial gets its real name first, so that an alias which only repeats that name is then left out. */
function repoint(definition: string, realName: Redirection, to: Redirection): string {
  const { sql } = redirect(definition, (reference) => (reference.aliased ? realName(reference) : undefined))
  return redirect(sql, (reference) => {
    const real = realName(reference)
    return to(real ? { schema: real.schema, name: real.name, role: reference.role } : reference) ?? real
  }).sql
}

function unsupported(session: Session, node: ViewNode): PgViewsError[] {
  if (!node.query || !node.declared!.options.security_invoker || session.environment.version >= 150000)
    return []
  const problem = `${titleOf(node)} has securityInvoker, which needs PostgreSQL 15.`
  return [
    new PgViewsError('INVALID_DECLARATION', {
      view: labelOf(node),
      problem,
      nextStep: 'Remove it, or upgrade the server.',
    }),
  ]
}

/**
 * Lets PostgreSQL judge the queries, by creating them as trial views; none is run. A trial reads the
 * real sources, except where their columns are about to change: there it reads their trials.
 * The caller rolls all this back, unless it `isReal`.
 */
export async function compareViews(
  session: Session,
  levels: readonly (readonly ViewNode[])[],
  resolve: Resolver,
  { hasSyncLock = false, drop, rebuild }: PlanRequest,
): Promise<Comparisons> {
  const nodes = levels.flat()
  const faults = nodes.flatMap((node) => unsupported(session, node))
  if (faults.length > 0) return { comparisons: new Map(), faults, isReal: false }

  const liveShapes = await readShapes(
    session.read,
    nodes.filter(({ query, live }) => query && live),
  )
  const shapes = new Map<ViewNode, Pick<ViewComparison, 'trial' | 'live'>>()
  const realNames = new Map<string, Name>()
  const indexed: IndexedTrial[] = []
  const standIns = new Map<string, Name>()
  const incompatible = new Set<string>()
  const failed = new Set<string>()
  const standIn: Redirection = (reference) => standIns.get(resolve(reference)!)

  const real: boolean[] = []
  const isPrinted = nodes.some(({ live, down }) => live ?? down)
  const bound = new Set(nodes.flatMap(({ boundTo = [] }) => boundTo))

  const judge = (node: ViewNode, trial: Shape, name: Name): void => {
    const live = liveShapes.get(node.key)
    const mismatches = node.query ? columnMismatches(node, trial.columns) : []
    faults.push(...mismatches)
    shapes.set(node, { trial, live })
    realNames.set(name.key, node)
    if (node.query && node.declared!.indexes.length > 0 && mismatches.length === 0) {
      indexed.push({
        node,
        view: name,
        existing: [...(live?.indexes ?? []), ...(node.down?.indexes ?? [])],
      })
    }
    if (name !== node && !isDeepStrictEqual(live?.columns, trial.columns)) standIns.set(node.key, name)
    if (live && columnMisfit(live.columns, trial.columns)) incompatible.add(node.key)
  }

  for (const level of levels) {
    for (const { key, reads } of level) if (reads.some((source) => failed.has(source))) failed.add(key)
    const due = level.filter(
      ({ key, query, down, reads }) =>
        !failed.has(key) && (query || down || reads.some((source) => incompatible.has(source))),
    )
    const unread = due.filter(({ key, live }) => live && !liveShapes.has(key))
    for (const [key, shape] of await readShapes(session.read, unread)) liveShapes.set(key, shape)

    const trials = new Map<ViewNode, Trial>()
    for (const node of due) {
      const live = liveShapes.get(node.key)
      const redirected = node.reads.some((source) => standIns.has(source))
      trials.set(node, trialOf(session, node, live, redirected ? standIn : undefined, hasSyncLock))
    }
    for (const [node, { name }] of trials) real.push(name === node && !node.materialized)
    const tried = await runTrials(session, trials, {
      definitions: isPrinted,
    })
    for (const [node, fault] of tried.faults) {
      faults.push(fault)
      if (node.query || !node.live) failed.add(node.key)
    }
    for (const [node, trial] of tried.shapes) judge(node, trial, trials.get(node)!.name)
    await tryFunctions(
      session,
      due.filter(({ key, live }) => live && standIns.has(key) && bound.has(key)),
      standIn,
    )
  }

  const realName: Redirection = (reference) => {
    const node = realNames.get(qualified(reference))
    return node?.key === qualified(reference) ? undefined : node
  }
  const same = await sameDefinitions(session, shapes, realName)
  const tried = [...shapes.values()].map(({ trial }) => fromKey(trial.key))
  const callers = nodes.some(({ follows }) => follows.length > 0)
    ? await readFunctionCallers(session.read, tried)
    : undefined
  const indexes = await indexForms(session, indexed)
  const comparisons = [...shapes].map(([node, shape]): [string, ViewComparison] => [
    node.key,
    {
      ...shape,
      sameDefinition: same.has(node),
      indexForms: indexes.forms.get(node) ?? [],
      printQuery: (to) => repoint(shape.trial.definition, realName, to),
      callsFunctions: callers?.has(shape.trial.key) ?? false,
    },
  ])
  const onlyCreates = !drop?.size && !rebuild?.size && nodes.every(({ down }) => !down)
  const isReal = onlyCreates && real.length > 0 && real.every(Boolean)
  return { comparisons: new Map(comparisons), faults: [...faults, ...indexes.faults], isReal }
}
