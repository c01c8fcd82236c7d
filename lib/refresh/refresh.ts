import type { PlacedView, ViewSelection } from '../declare/declared-view'
import { type PgViewsError, throwTogether } from '../errors/error'
import { readConcurrency } from '../postgres/catalog/shapes'
import { readViewsFrom } from '../postgres/catalog/views'
import { ROLL_BACK } from '../postgres/session/session'
import { byKey, type Name } from '../postgres/sql/name'
import { refreshLocks, takeAdvisoryLocks } from '../sync/operation/advisory-locks'
import { inAttempts, type StartOver } from '../sync/operation/attempts'
import { type Scope, transactionsIn, withViewSession } from '../sync/operation/scope'
import type { ViewSession } from '../sync/operation/view-session'
import { refreshFault } from './faults'
import { inOrder, jobsFor, loneJob, type RefreshJob, selectViews } from './jobs'
import type { RefreshOptions } from './options'
import type { Refreshed, Refreshers, RefreshTask } from './refresher'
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

/** It changes nothing and asks for a rollback if the job's view has another schema or kind than the job took it to have. */
async function refreshUnderLocks(
  { views, refresher, touches }: RefreshJob,
  task: RefreshTask,
): Promise<Refreshed | StartOver | typeof ROLL_BACK> {
  const [view, { session }] = [views[0]!, task.attempt]
  if (refresher.ignoresMode && session.declared.get(view.key)?.target !== view.target) return ROLL_BACK
  // A migration that keeps other operations out may be awaiting this very refresh.
  const turn = session.shared.isMigrating ? [] : refreshLocks(views, touches)
  const locks = [...turn, ...refresher.locks(view)]
  if (locks.length > 0) await takeAdvisoryLocks(session, locks)
  return (await refresher.refresh(views, task)) ?? ROLL_BACK
}

/** Runs a job and counts how it ended. An `outdated` one has to be scheduled anew, since it may need other locks now. */
async function runJob(
  { scope, options }: RefreshCall,
  job: RefreshJob,
  tally: Tally,
): Promise<'ended' | 'outdated'> {
  const started = performance.now()
  try {
    const refreshed = await inAttempts(transactionsIn(scope, options), (attempt) =>
      refreshUnderLocks(job, { attempt, storage: scope.storage, options }),
    )
    if (refreshed === ROLL_BACK) return 'outdated'
    await tally.succeeded(refreshed, started)
  } catch (error) {
    await tally.failed(job.views, error)
  }
  return 'ended'
}

async function refreshBySchedule(call: RefreshCall, tally: Tally): Promise<void> {
  const { scope } = call
  const schedule = await withViewSession(scope, call.options, (session) => readSchedule(session, call)).catch(
    (error: unknown) => tally.failed([], error),
  )
  if (!schedule) return
  const { jobs, faults, options } = schedule
  for (const [view, error] of faults) await tally.failed([view], error)
  await inOrder(jobs, scope.runner ? 1 : (options.jobs ?? 1), async (job) => {
    const [beneath] = [...job.sources].flatMap((key) => tally.failures.get(key) ?? [])
    if (beneath) return tally.failed(job.views, beneath)
    if ((await runJob({ ...call, options }, job, tally)) === 'ended') return
    const alone = { ...options, withSources: false, withDependents: false }
    await refreshBySchedule(
      { ...call, references: job.views.map(({ target }) => target), options: alone },
      tally,
    )
  })
}

/**
 * Gives what was refreshed and what failed. A view that fails holds back those above it and no other. A
 * view that cannot be refreshed at all stops everything beforehand, unless the call is `lenient`.
 */
export async function refreshViews(call: RefreshCall, observer: Observer): Promise<Tally> {
  const { scope, references, options, refreshers } = call
  const tally = new Tally(observer)
  // Reading the schedule takes longer than a small refresh.
  const known = options.withSources || options.withDependents ? undefined : scope.shared.lastSeen
  const lone = known && loneJob(known, references, refreshers)
  if (!lone || (await runJob(call, lone, tally)) === 'outdated') await refreshBySchedule(call, tally)
  return tally
}
