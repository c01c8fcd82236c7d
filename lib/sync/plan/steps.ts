// Puts the steps of all views in order: what is built aside, what is locked, and the swap.
import type { Snapshot } from '../../postgres/catalog/snapshots'
import type { LiveView } from '../../postgres/catalog/views'
import { topDown } from '../../postgres/graph'
import { byKey, derivedName, identifier, type Name, named } from '../../postgres/sql/name'
import type { Redirection } from '../../postgres/sql/redirect'
import type { ViewChange } from './change'
import { isMadeAnew, losesOid } from './decision'
import { type RoutineSteps, routineSteps, routineTrials } from './routines'
import { dropView, liveKindOf } from './statements'
import { type Step, stepsOf } from './step'
import type { Resolver } from './view-graph'
import type { ViewNode } from './view-node'
import {
  attach,
  create,
  define,
  newIndexes,
  type Placement,
  populate,
  type StepContext,
  underOwnName,
} from './view-steps'

export interface Steps {
  /** What is built aside. It takes no lock that a reader would wait for. */
  readonly build: readonly Step[]
  /** The views that `swap` needs exclusively. */
  readonly locks: readonly LiveView[]
  /** The tables whose policies `swap` changes, which it needs exclusively too. */
  readonly tables?: readonly Name[]
  readonly swap: readonly Step[]
}

function temporaryName(purpose: 'new' | 'old', name: string): string {
  return derivedName(`pgviews_${purpose}_${name}`, name)
}

function redirectionTo(names: ReadonlyMap<string, Name>, resolve: Resolver): Redirection | undefined {
  return names.size > 0 ? (reference) => names.get(resolve(reference)!) : undefined
}

function rename({ node }: ViewChange, kind: string, from: string, to: string, schema = node.schema): Step[] {
  return from === to
    ? []
    : [{ node, sql: `ALTER ${kind} ${named(schema, from).key} RENAME TO ${identifier(to)}` }]
}

/** Gives indexes and statistics objects their real names, which the old view's had during the build. */
function renameFittings(change: ViewChange, placement: Placement): Step[] {
  const statistics = (isMadeAnew(change) ? (change.previous?.attachments ?? []) : []).flatMap(
    (attachment) => attachment.statistics ?? [],
  )
  return [
    ...newIndexes(change).flatMap(({ name }) => rename(change, 'INDEX', placement.indexName(name), name)),
    ...statistics.flatMap((object) =>
      rename(change, 'STATISTICS', placement.statisticsName(object).name, object.name, object.schema),
    ),
  ]
}

/** The views that are made anew, each as it was. */
function predecessors(changes: readonly ViewChange[]): Map<ViewNode, Snapshot> {
  return new Map(
    changes.flatMap(({ action, node, previous }) => (action === 'recreate' ? [[node, previous!]] : [])),
  )
}

function dropOld(changes: readonly ViewChange[], routines: RoutineSteps): Step[] {
  const going = byKey(changes.filter(losesOid))
  const views = topDown([...going.values()].map(({ node }) => node.live!)).flatMap((live) => {
    const { node, action } = going.get(live.key)!
    const name = action === 'drop' ? live : named(live.schema, temporaryName('old', live.name))
    return [...routines.drop(live.key), ...stepsOf(node, dropView(live, name))]
  })
  const indexes = changes
    .filter(({ action }) => action === 'keep')
    .flatMap(({ node, indexes }) =>
      indexes.dropped.map(({ name }) => ({ node, sql: `DROP INDEX ${named(node.schema, name).key}` })),
    )
  return [...views, ...indexes]
}

/** The statements for these changes, which must come sources first. */
export function stepsFor(changes: readonly ViewChange[], context: StepContext): Steps {
  const recreated = changes.filter(({ action }) => action === 'recreate')
  const asideNames = new Map(
    recreated
      .filter(({ aside }) => aside)
      .map(({ key, node }) => [key, named(node.schema, temporaryName('new', node.name))]),
  )
  const redirection = redirectionTo(asideNames, context.resolve)
  const asidePlacement = ({ key, node, action }: ViewChange): Placement => ({
    name: asideNames.get(key) ?? node,
    moved: asideNames,
    redirection,
    indexName: (name) =>
      action === 'recreate' || context.isTaken(named(node.schema, name).key)
        ? temporaryName('new', name)
        : name,
    statisticsName: ({ schema, name }) => named(schema, temporaryName('new', name)),
  })

  const early = changes.filter((change) =>
    isMadeAnew(change) ? change.aside : change.action === 'keep' && (change.aside || !change.fill),
  )
  const isEarly = new Set(early)
  const late = changes.filter((change) => !isEarly.has(change) && change.action !== 'drop')
  const exclusive = changes.filter(
    ({ action, node: { live }, indexes, storage }) =>
      live && (action !== 'keep' || indexes.dropped.length > 0 || storage.needsLock),
  )
  const routines = routineSteps(predecessors(changes), context.environment)
  const toCome = new Set(late.filter(isMadeAnew).map(({ key }) => key))
  return {
    tables: routines.tables,
    build: early.flatMap((change) => [
      ...(isMadeAnew(change) ? create(change, asidePlacement(change), context) : []),
      ...change.storage.beforeFill,
      ...populate(change, asidePlacement(change)),
    ]),
    locks: exclusive.map(({ node }) => node.live!),
    swap: [
      ...routines.setAside,
      ...recreated.flatMap((change) => {
        const { name, live } = change.node
        return [
          ...rename(change, liveKindOf(live!), name, temporaryName('old', name)),
          ...rename(change, change.storage.kind, asideNames.get(change.key)?.name ?? name, name),
        ]
      }),
      ...routines.create(toCome),
      ...late.flatMap((change) => {
        if (change.action === 'replace') return define(change, underOwnName(change), { replace: true })
        return toCome.delete(change.key)
          ? [...create(change, underOwnName(change), context), ...routines.create(toCome)]
          : []
      }),
      ...routines.finish,
      // The rules of a view that stays may still point at one that goes.
      ...late.flatMap((change) =>
        change.action === 'replace' && recreated.length > 0
          ? attach(change, underOwnName(change), ['rule'])
          : [],
      ),
      ...dropOld(changes, routines),
      ...early.flatMap((change) => renameFittings(change, asidePlacement(change))),
      ...late.flatMap((change) => [...change.storage.beforeFill, ...populate(change, underOwnName(change))]),
      ...changes.flatMap(({ storage }) => storage.afterSwap),
      ...changes
        .filter(isMadeAnew)
        .flatMap((change) => attach(change, underOwnName(change), ['trigger', 'rule', 'default', 'note'])),
    ],
  }
}

/**
 * Makes an empty copy of each changed view with all that is to hang on it, to be rolled back.
 * That finds what cannot come back before any time goes into a build.
 */
export function trialStepsFor(
  changes: readonly ViewChange[],
  context: StepContext,
  trialName: (schema: string) => Name,
): Step[] {
  const changed = changes.filter(({ action }) => action !== 'keep' && action !== 'drop')
  if (!changed.some((change) => change.previous && isMadeAnew(change))) return []

  const names = new Map(changed.map(({ key, node }) => [key, trialName(node.schema)]))
  const redirection = redirectionTo(names, context.resolve)
  const placement = ({ key, node }: ViewChange): Placement => ({
    name: names.get(key)!,
    moved: names,
    redirection,
    indexName: () => trialName(node.schema).name,
    statisticsName: ({ schema }) => trialName(schema),
  })
  const toCome = new Set(names.keys())
  const routines = routineTrials(predecessors(changes), redirection!, trialName)
  return [
    ...changed.flatMap((change) => {
      toCome.delete(change.key)
      const steps = isMadeAnew(change)
        ? [
            ...create(change, placement(change), context),
            ...populate({ ...change, fill: false }, placement(change)),
          ]
        : define(change, placement(change))
      return [...steps, ...routines(toCome)]
    }),
    ...changed.flatMap((change) =>
      attach(change, placement(change), isMadeAnew(change) ? ['trigger', 'rule', 'default'] : []),
    ),
  ]
}
