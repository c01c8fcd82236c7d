import type { PlacedView, ViewSelection } from '../declare/declared-view'
import { type PgViewsError, throwTogether } from '../errors/error'
import { readConcurrency } from '../postgres/catalog/shapes'
import { readViewsFrom } from '../postgres/catalog/views'
import { byKey, type Name } from '../postgres/sql/name'
import { refreshLocks, takeAdvisoryLocks } from '../sync/operation/advisory-locks'
import { inAttempts, START_OVER } from '../sync/operation/attempts'
import { type Scope, transactionsIn, withViewSession } from '../sync/operation/scope'
import type { ViewSession } from '../sync/operation/view-session'
import { refreshFault } from './faults'
import { inOrder, jobsFor, loneJob, type RefreshJob, selectViews } from './jobs'
import type { RefreshOptions } from './options'
import type { Refreshed, Refresher, Refreshers, RefreshTask } from './refresher'
import { type Observer, Tally } from './tally'

/** One call of `refresh`. */
export interface RefreshCall {
  readonly scope: Scope
  readonly refreshers: Refreshers
  readonly references: ViewSelection
  readonly options: RefreshOptions
  /** A view that cannot be refreshed stops no other, and a swap serves where a concurrent refresh is not allowed. */
  readonly lenient?: boolean
}

interface Schedule {
  readonly jobs: readonly RefreshJob[]
  /** Why some of the named views cannot be refreshed at all. */
  readonly faults: ReadonlyMap<PlacedView, PgViewsError>
  /** The options to run the jobs with. Their mode may differ from the call's. */
  readonly options: RefreshOptions
}

async function readSchedule({ read, declared, shared }: ViewSession, call: RefreshCall): Promise<Schedule> {
  const { refreshers, references, lenient } = call
  const graph = { declared, live: byKey(await readViewsFrom(read, [...declared.values()])) }
  shared.lastSeen = graph
  const { views, faults } = selectViews(graph, references, call.options)
  let { options } = call
  const heedsMode = ({ key }: Name): boolean => !refreshers.of(graph.live.get(key)!).ignoresMode
  const concurrent = options.concurrently ? views.filter(heedsMode) : []
  for (const { key, indexed, mayUseTemp } of (await readConcurrency(read, concurrent)).values()) {
    const view = declared.get(key)!
    // A migration has left the view ordinary until the next sync, and its class need not give it a unique index.
    const awaitsSync = refreshers.declaredBy(view).ignoresMode
    const code = !indexed ? 'NO_UNIQUE_INDEX' : !mayUseTemp && !lenient && 'PERMISSION_DENIED'
    if (code && !awaitsSync) faults.set(view, refreshFault(code, view))
    if (!mayUseTemp || (awaitsSync && !indexed)) options = { ...options, concurrently: false, swap: true }
  }
  if (!lenient) throwTogether([...faults.values()])
  const possible = views.filter((view) => !faults.has(view))
  return { faults, options, jobs: jobsFor(graph, possible, refreshers, options.swap) }
}

/** A call for a `loneJob` needs no transaction for its schedule, once the data source has seen its views. */
async function scheduleFor(call: RefreshCall): Promise<Schedule> {
  const { scope, references, options, refreshers } = call
  const known = options.withSources || options.withDependents ? undefined : scope.shared.lastSeen
  const lone = known && loneJob(known, references, refreshers)
  if (lone) return { jobs: [lone], faults: new Map(), options }
  return withViewSession(scope, options, (session) => readSchedule(session, call))
}

/** Nothing if the job's views are not what it took them for: their default schema, or their kind, has changed since. */
async function refreshUnderLocks(job: RefreshJob, task: RefreshTask): ReturnType<Refresher['refresh']> {
  const [{ views, refresher, touches }, { session }] = [job, task.attempt]
  if (session.declared.get(views[0]!.key)?.target !== views[0]!.target) return undefined
  // A migration that keeps other operations out may be awaiting this very refresh.
  const turn = session.shared.isMigrating ? [] : refreshLocks(views, touches)
  const locks = [...turn, ...refresher.locks(views[0]!)]
  if (locks.length > 0) await takeAdvisoryLocks(session, locks)
  return refresher.refresh(views, task)
}

/** If a job turns out to be outdated, its refresher and its mode are chosen again, for what its view is under the lock. */
function runJob(call: RefreshCall, planned: RefreshJob): Promise<Refreshed> {
  const { scope } = call
  const references = planned.views.map(({ target }) => target)
  let job = planned
  let options: RefreshOptions = { ...call.options, withSources: false, withDependents: false }
  return inAttempts(transactionsIn(scope, options), async (attempt) => {
    for (;;) {
      const refreshed = await refreshUnderLocks(job, { attempt, storage: scope.storage, options })
      if (refreshed) return refreshed
      const now = await readSchedule(attempt.session, { ...call, references, options })
      throwTogether([...now.faults.values()])
      job = now.jobs[0]!
      options = now.options
      // The new job may need other locks too, and taking them in a new transaction keeps them in their order.
      if (attempt.mayStartOver) return START_OVER
    }
  })
}

/**
 * Gives what was refreshed and what failed, and does not reject. A view that fails holds back those above it and no
 * other. A view that cannot be refreshed at all stops everything beforehand, unless the call is `lenient`.
 */
export async function refreshViews(call: RefreshCall, observer: Observer): Promise<Tally> {
  const { scope } = call
  const tally = new Tally(observer)
  const schedule = await scheduleFor(call).catch((error: unknown) => tally.failed([], error))
  if (!schedule) return tally
  const { jobs, faults, options } = schedule
  for (const [view, error] of faults) await tally.failed([view], error)
  await inOrder(jobs, scope.runner ? 1 : (options.jobs ?? 1), async (job) => {
    const [beneath] = [...job.sources].flatMap((key) => tally.failures.get(key) ?? [])
    if (beneath) return tally.failed(job.views, beneath)
    const started = performance.now()
    try {
      await tally.succeeded(await runJob({ ...call, options }, job), started)
    } catch (error) {
      await tally.failed(job.views, error)
    }
  })
  return tally
}
