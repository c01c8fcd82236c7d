import type { Environment } from '../catalog/environment'
import type { Index } from '../catalog/shapes'
import type { Attachment, Snapshot } from '../catalog/snapshots'
import type { LiveView } from '../catalog/views'
import { byKey, derivedName, identifier, type Name, named } from '../sql/name'
import { redirect, type Redirection } from '../sql/redirect'
import { type Change, isMadeAnew, losesOid } from './change'
import { sourcesFirst } from './graph'
import { routineRehearsal, routineSteps, type RoutineSteps } from './routines'
import { createIndex, createStatistics, kindOf, restoreAccess } from './statements'
import { createStep, type Step } from './step'
import type { Resolver, Subject } from './view-node'

export interface Context {
  readonly environment: Environment
  readonly resolve: Resolver
  /** Whether something has this key now. */
  readonly isTaken: (key: string) => boolean
}

export interface Steps {
  /** Takes no lock that a reader would wait for. */
  readonly build: readonly Step[]
  /** The views that `swap` needs exclusively. */
  readonly locks: readonly LiveView[]
  /** And the tables whose policies it changes. */
  readonly tables?: readonly Name[]
  readonly swap: readonly Step[]
}

/** Where a view is made for the time being, and where its SQL finds the others. */
interface Site {
  readonly name: Name
  /** The views that are elsewhere for the time being, by key. */
  readonly moved?: ReadonlyMap<string, Name>
  readonly redirection?: Redirection
  readonly indexName: (name: string) => string
  readonly statisticsName: (name: Name) => Name
}

function home({ subject }: Change): Site {
  return { name: subject, indexName: (name) => name, statisticsName: (name) => name }
}

function temporaryName(purpose: 'new' | 'old', name: string): string {
  return derivedName(`pgviews_${purpose}_${name}`, name)
}

function redirectionTo(names: ReadonlyMap<string, Name>, resolve: Resolver): Redirection | undefined {
  return names.size > 0 ? (reference) => names.get(resolve(reference)!) : undefined
}

function attach(
  { subject, previous, indexes }: Change,
  site: Site,
  kinds: readonly Attachment['kind'][],
): Step[] {
  return (previous?.attachments ?? [])
    .filter(({ kind }) => kinds.includes(kind) && (subject.materialized || kind !== 'setting'))
    .filter(({ index }) => index === null || indexes.kept.some(({ name }) => name === index))
    .map(({ what, sql, statistics }) => ({
      subject,
      restores: what,
      sql: statistics
        ? createStatistics(site.name, statistics, site.statisticsName(statistics))
        : site.redirection
          ? redirect(sql, site.redirection).sql
          : sql,
    }))
}

function define(change: Change, site: Site, replace = false): Step {
  const { subject, previous, options, tablespace } = change
  const storage = {
    materialized: subject.materialized,
    replace,
    options,
    tablespace,
    accessMethod: previous?.accessMethod,
  }
  // Only PostgreSQL's own print of a query can be pointed at other names with no doubt about its meaning.
  const redirection = subject.reads.some((key) => site.moved?.has(key)) ? site.redirection : undefined
  if (!subject.query) return createStep(subject, site.name, storage, previous!.definition, redirection)
  return createStep(subject, site.name, storage, redirection && change.printQuery!(redirection))
}

/** The owner comes before any fill, or the rows would pass row-level security as someone else. */
function create(change: Change, site: Site, { environment }: Context): Step[] {
  const { subject, previous } = change
  const access = previous ? restoreAccess(`TABLE ${site.name.key}`, previous, environment) : []
  return [
    define(change, site),
    ...access.map(({ what, sql }) => ({ subject, sql, restores: what })),
    ...attach(change, site, ['setting']),
  ]
}

function newIndexes(change: Change): readonly Index[] {
  const { kept, added } = change.indexes
  return isMadeAnew(change) ? [...kept.filter(({ valid }) => valid), ...added] : added
}

function index(change: Change, site: Site): Step[] {
  return newIndexes(change).map((definition) => ({
    subject: change.subject,
    sql: createIndex(site.name, { ...definition, name: site.indexName(definition.name) }),
    doing: 'indexing',
    restores: change.indexes.owned.includes(definition.name) ? undefined : `the index ${definition.name}`,
  }))
}

/** Statistics objects come before the ANALYZE that fills them. */
function populate(change: Change, site: Site): Step[] {
  const { subject, fill } = change
  const structure = [
    ...index(change, site),
    ...attach(change, site, isMadeAnew(change) ? ['statistics'] : []),
  ]
  if (!fill) return structure
  return [
    { subject, sql: `REFRESH MATERIALIZED VIEW ${site.name.key}`, doing: 'filling' },
    ...structure,
    { subject, sql: `ANALYZE ${site.name.key}`, doing: 'analysing' },
  ]
}

/** Views above come first, as they do for a reader. */
export function topDown<View extends LiveView>(views: readonly View[]): View[] {
  return sourcesFirst(views, ({ reads }) => reads).reverse()
}

function rename(
  change: Change,
  kind: string,
  from: string,
  to: string,
  schema = change.subject.schema,
): Step[] {
  const { subject } = change
  const sql = `ALTER ${kind} ${named(schema, from).key} RENAME TO ${identifier(to)}`
  return from === to ? [] : [{ subject, sql }]
}

/** What was made under another name, because the old view's had the real one. */
function renameParts(change: Change, site: Site): Step[] {
  const statistics = (isMadeAnew(change) ? (change.previous?.attachments ?? []) : []).flatMap(
    (attachment) => attachment.statistics ?? [],
  )
  return [
    ...newIndexes(change).flatMap(({ name }) => rename(change, 'INDEX', site.indexName(name), name)),
    ...statistics.flatMap((object) =>
      rename(change, 'STATISTICS', site.statisticsName(object).name, object.name, object.schema),
    ),
  ]
}

/** The views that are made anew, each as it was. */
function predecessors(changes: readonly Change[]): Map<Subject, Snapshot> {
  return new Map(
    changes.flatMap(({ action, subject, previous }) => (action === 'recreate' ? [[subject, previous!]] : [])),
  )
}

function dropOld(changes: readonly Change[], routines: RoutineSteps): Step[] {
  const going = byKey(changes.filter(losesOid))
  const views = topDown([...going.values()].map(({ subject }) => subject.live!)).flatMap((live) => {
    const { subject, action } = going.get(live.key)!
    const name = action === 'drop' ? live : named(live.schema, temporaryName('old', live.name))
    return [...routines.drop(live.key), { subject, sql: `DROP ${kindOf(live)} ${name.key}` }]
  })
  const indexes = changes
    .filter(({ action }) => action === 'keep')
    .flatMap(({ subject, indexes }) =>
      indexes.dropped.map(({ name }) => ({ subject, sql: `DROP INDEX ${named(subject.schema, name).key}` })),
    )
  return [...views, ...indexes]
}

/** The statements for these changes, which must come sources first. */
export function stepsFor(changes: readonly Change[], context: Context): Steps {
  const recreated = changes.filter(({ action }) => action === 'recreate')
  const asideNames = new Map(
    recreated
      .filter(({ aside }) => aside)
      .map(({ key, subject }) => [key, named(subject.schema, temporaryName('new', subject.name))]),
  )
  const redirection = redirectionTo(asideNames, context.resolve)
  const asideSite = ({ key, subject, action }: Change): Site => ({
    name: asideNames.get(key) ?? subject,
    moved: asideNames,
    redirection,
    indexName: (name) =>
      action === 'recreate' || context.isTaken(named(subject.schema, name).key)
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
    ({ action, subject, indexes }) => subject.live && (action !== 'keep' || indexes.dropped.length > 0),
  )
  const routines = routineSteps(predecessors(changes), context.environment)
  const toCome = new Set(late.filter(isMadeAnew).map(({ key }) => key))
  return {
    tables: routines.tables,
    build: early.flatMap((change) => [
      ...(isMadeAnew(change) ? create(change, asideSite(change), context) : []),
      ...populate(change, asideSite(change)),
    ]),
    locks: exclusive.map(({ subject }) => subject.live!),
    swap: [
      ...routines.setAside,
      ...recreated.flatMap((change) => {
        const { name, live } = change.subject
        return [
          ...rename(change, kindOf(live!), name, temporaryName('old', name)),
          ...rename(change, kindOf(change.subject), asideNames.get(change.key)?.name ?? name, name),
        ]
      }),
      ...routines.create(toCome),
      ...late.flatMap((change) => {
        if (change.action === 'replace') return define(change, home(change), true)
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
      ...early.flatMap((change) => renameParts(change, asideSite(change))),
      ...late.flatMap((change) => populate(change, home(change))),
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
export function rehearsalFor(
  changes: readonly Change[],
  context: Context,
  trialName: (schema: string) => Name,
): Step[] {
  const changed = changes.filter(({ action }) => action !== 'keep' && action !== 'drop')
  if (!changed.some((change) => change.previous && isMadeAnew(change))) return []

  const names = new Map(changed.map(({ key, subject }) => [key, trialName(subject.schema)]))
  const redirection = redirectionTo(names, context.resolve)
  const site = ({ key, subject }: Change): Site => ({
    name: names.get(key)!,
    moved: names,
    redirection,
    indexName: () => trialName(subject.schema).name,
    statisticsName: ({ schema }) => trialName(schema),
  })
  const toCome = new Set(names.keys())
  const routines = routineRehearsal(predecessors(changes), redirection!, trialName)
  return [
    ...changed.flatMap((change) => {
      toCome.delete(change.key)
      const steps = isMadeAnew(change)
        ? [...create(change, site(change), context), ...populate({ ...change, fill: false }, site(change))]
        : [define(change, site(change))]
      return [...steps, ...routines(toCome)]
    }),
    ...changed.flatMap((change) =>
      attach(change, site(change), isMadeAnew(change) ? ['trigger', 'rule', 'default'] : []),
    ),
  ]
}
