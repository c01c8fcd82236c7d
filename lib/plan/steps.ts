import type { Environment } from '../catalog/environment'
import type { Index } from '../catalog/shapes'
import { type Attachment, concernsRows, forKind, type Snapshot } from '../catalog/snapshots'
import type { LiveView } from '../catalog/views'
import { byKey, derivedName, identifier, type Name, named, qualified } from '../sql/name'
import { redirect, type Redirection } from '../sql/redirect'
import type { ViewChange } from './change'
import { isMadeAnew, losesOid } from './decision'
import { sourcesFirst } from './graph'
import { routineSteps, type RoutineSteps, routineTrials } from './routines'
import { createIndex, createStatistics, dropView, kindOf, liveKindOf, restoreAccess } from './statements'
import { createStep, type Step } from './step'
import { captureSteps, createStore, fillStore, linkStore, renewStore } from './store-steps'
import type { Resolver } from './view-graph'
import type { ViewNode } from './view-node'

export interface Context {
  readonly environment: Environment
  readonly resolve: Resolver
  /** Whether something has this key now. */
  readonly isTaken: (key: string) => boolean
}

export interface Steps {
  /** Writers wait for these until they are committed, so they go first, and if possible by themselves. */
  readonly captures: readonly Step[]
  /** Takes no lock that a reader would wait for. */
  readonly build: readonly Step[]
  /** The views that `swap` needs exclusively. */
  readonly locks: readonly LiveView[]
  /** And the tables whose policies it changes. */
  readonly tables?: readonly Name[]
  readonly swap: readonly Step[]
}

/** Where a view is made for the time being, and where its SQL finds the others. */
interface Placement {
  readonly name: Name
  /** The views that are elsewhere for the time being, by key. */
  readonly moved?: ReadonlyMap<string, Name>
  readonly redirection?: Redirection
  readonly indexName: (name: string) => string
  readonly statisticsName: (name: Name) => Name
}

function home({ node }: ViewChange): Placement {
  return { name: node, indexName: (name) => name, statisticsName: (name) => name }
}

function temporaryName(purpose: 'new' | 'old', name: string): string {
  return derivedName(`pgviews_${purpose}_${name}`, name)
}

function redirectionTo(names: ReadonlyMap<string, Name>, resolve: Resolver): Redirection | undefined {
  return names.size > 0 ? (reference) => names.get(resolve(reference)!) : undefined
}

/** Where its rows are. */
function tableOf(change: ViewChange, placement: Placement): Name {
  return (isMadeAnew(change) ? change.store : change.node.live?.store)?.rows ?? placement.name
}

function kindAfter({ node, store }: ViewChange): string {
  return kindOf({ materialized: node.materialized && !store })
}

function attach(change: ViewChange, placement: Placement, kinds: readonly Attachment['kind'][]): Step[] {
  const { node, previous, indexes, store } = change
  const toRows: Redirection = (reference) => (qualified(reference) === node.key ? store!.rows : undefined)
  const sqlOf = (attachment: Attachment): string => {
    const { sql, statistics } = attachment
    if (statistics)
      return createStatistics(tableOf(change, placement), statistics, placement.statisticsName(statistics))
    const redirection = store && concernsRows(attachment) ? toRows : placement.redirection
    return forKind(redirection ? redirect(sql, redirection).sql : sql, kindAfter(change))
  }
  return (previous?.attachments ?? [])
    .filter(({ kind }) => kinds.includes(kind) && (node.materialized || kind !== 'setting'))
    .filter(({ index }) => index === null || indexes.kept.some(({ name }) => name === index))
    .map((attachment) => ({ node, restores: attachment.what, sql: sqlOf(attachment) }))
}

function define(change: ViewChange, placement: Placement, { environment }: Context, replace = false): Step[] {
  const { node, previous, options, tablespace, store } = change
  const storage = {
    materialized: node.materialized,
    replace,
    options,
    tablespace,
    accessMethod: previous?.accessMethod,
  }
  // Only PostgreSQL's own print of a query can be pointed at other names with no doubt about its meaning.
  const redirection = node.reads.some((key) => placement.moved?.has(key)) ? placement.redirection : undefined
  const [name, kind] = store ? [store.query, { materialized: false }] : [placement.name, storage]
  const query = node.query
    ? createStep(node, name, kind, redirection && change.comparison!.printQuery(redirection))
    : createStep(node, name, kind, previous!.definition, redirection)
  return [query, ...(store ? createStore(node, store, placement.name, storage, environment) : [])]
}

/** The owner comes before any fill, or the rows would pass row-level security as someone else. */
function create(change: ViewChange, placement: Placement, context: Context): Step[] {
  const { node, previous } = change
  const access = previous ? restoreAccess(`TABLE ${placement.name.key}`, previous, context.environment) : []
  return [
    ...define(change, placement, context),
    ...access.map(({ what, sql }) => ({ node, sql, restores: what })),
    ...attach(change, placement, ['setting']),
  ]
}

function newIndexes(change: ViewChange): readonly Index[] {
  const { kept, added } = change.indexes
  return isMadeAnew(change) ? [...kept.filter(({ valid }) => valid), ...added] : added
}

function index(change: ViewChange, placement: Placement): Step[] {
  return newIndexes(change).map((definition) => ({
    node: change.node,
    sql: createIndex(tableOf(change, placement), {
      ...definition,
      name: placement.indexName(definition.name),
    }),
    doing: 'indexing',
    restores: change.indexes.owned.includes(definition.name) ? undefined : `the index ${definition.name}`,
  }))
}

/** Statistics objects come before the ANALYZE that fills them. */
function populate(change: ViewChange, placement: Placement): Step[] {
  const { node, fill, store } = change
  const structure = [
    ...index(change, placement),
    ...attach(change, placement, isMadeAnew(change) ? ['statistics'] : []),
  ]
  if (!fill) return structure
  return [
    ...(store
      ? fillStore(node, store)
      : [{ node, sql: `REFRESH MATERIALIZED VIEW ${placement.name.key}`, doing: 'filling' }]),
    ...structure,
    { node, sql: `ANALYZE ${tableOf(change, placement).key}`, doing: 'analysing' },
  ]
}

/** Views above come first, as they do for a reader. */
export function topDown<View extends LiveView>(views: readonly View[]): View[] {
  return sourcesFirst(views, ({ reads }) => reads).reverse()
}

function rename(
  change: ViewChange,
  kind: string,
  from: string,
  to: string,
  schema = change.node.schema,
): Step[] {
  const { node } = change
  const sql = `ALTER ${kind} ${named(schema, from).key} RENAME TO ${identifier(to)}`
  return from === to ? [] : [{ node, sql }]
}

/** What was made under another name, because the old view's had the real one. */
function renameParts(change: ViewChange, placement: Placement): Step[] {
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
    return [...routines.drop(live.key), ...dropView(live, name).map((sql) => ({ node, sql }))]
  })
  const indexes = changes
    .filter(({ action }) => action === 'keep')
    .flatMap(({ node, indexes }) =>
      indexes.dropped.map(({ name }) => ({ node, sql: `DROP INDEX ${named(node.schema, name).key}` })),
    )
  return [...views, ...indexes]
}

/** The statements for these changes, which must come sources first. */
export function stepsFor(changes: readonly ViewChange[], context: Context): Steps {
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
    ({ action, node: { live }, indexes, store }) =>
      live && (action !== 'keep' || indexes.dropped.length > 0 || (store && !live.store!.isOwned)),
  )
  const routines = routineSteps(predecessors(changes), context.environment)
  const toCome = new Set(late.filter(isMadeAnew).map(({ key }) => key))
  const link = ({ node, store }: ViewChange): Step[] =>
    store ? linkStore(node, store, context.environment) : []
  return {
    captures: changes.flatMap(({ node, store }) =>
      store ? captureSteps(node, store, context.environment) : [],
    ),
    tables: routines.tables,
    build: early.flatMap((change) => [
      ...(isMadeAnew(change) ? create(change, asidePlacement(change), context) : []),
      ...(isMadeAnew(change) || change.fill ? link(change) : []),
      ...populate(change, asidePlacement(change)),
    ]),
    locks: exclusive.map(({ node }) => node.live!),
    swap: [
      ...routines.setAside,
      ...recreated.flatMap((change) => {
        const { name, live } = change.node
        return [
          ...rename(change, liveKindOf(live!), name, temporaryName('old', name)),
          ...rename(change, kindAfter(change), asideNames.get(change.key)?.name ?? name, name),
        ]
      }),
      ...routines.create(toCome),
      ...late.flatMap((change) => {
        if (change.action === 'replace') return define(change, home(change), context, true)
        return toCome.delete(change.key)
          ? [...create(change, home(change), context), ...routines.create(toCome)]
          : []
      }),
      ...routines.finish,
      // The rules of a view that stays may still point at one that goes.
      ...late.flatMap((change) =>
        change.action === 'replace' && recreated.length > 0 ? attach(change, home(change), ['rule']) : [],
      ),
      ...dropOld(changes, routines),
      ...early.flatMap((change) => renameParts(change, asidePlacement(change))),
      ...late.flatMap((change) => [...link(change), ...populate(change, home(change))]),
      // A view that stays may come to read one that is new.
      ...early.flatMap((change) =>
        !isMadeAnew(change) && !change.fill && change.store?.renewal ? link(change) : [],
      ),
      ...changes.flatMap(({ node, store, action }) =>
        store && action === 'keep' ? renewStore(node, store) : [],
      ),
      ...changes
        .filter(isMadeAnew)
        .flatMap((change) => attach(change, home(change), ['trigger', 'rule', 'default', 'note'])),
    ],
  }
}

/**
 * Makes an empty copy of each changed view with all that is to hang on it, to be rolled back.
 * That finds what cannot come back before any time goes into a build.
 */
export function trialStepsFor(
  changes: readonly ViewChange[],
  context: Context,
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
        : define(change, placement(change), context)
      return [...steps, ...routines(toCome)]
    }),
    ...changed.flatMap((change) =>
      attach(change, placement(change), isMadeAnew(change) ? ['trigger', 'rule', 'default'] : []),
    ),
  ]
}
