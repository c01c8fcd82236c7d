import type { PlacedView, ViewSelection } from '../declare/declared-view'
import { type PgViewsError, throwTogether } from '../errors/error'
import { readConcurrency } from '../postgres/catalog/shapes'
import { readViewsFrom } from '../postgres/catalog/views'
import { byKey, type Name } from '../postgres/sql/name'
import { refreshLocks, takeAdvisoryLocks } from '../sync/operation/advisory-locks'
import { inAttempts } from '../sync/operation/attempts'
import { type Scope, transactionsIn } from '../sync/operation/scope'
import type { ViewSession } from '../sync/operation/view-session'
import { refreshFault } from './faults'
import { inOrder, jobsFor, loneJob, type RefreshJob, selectViews } from './jobs'
import type { RefreshOptions } from './options'
import { ordinaryRefresher } from './ordinary'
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

function bySwap(options: RefreshOptions): RefreshOptions {
  return { ...options, concurrently: false, swap: true }
}

async function readSchedule({ read, declared }: ViewSession, call: RefreshCall): Promise<Schedule> {
  const { refreshers, references, lenient } = call
  const graph = { declared, live: byKey(await readViewsFrom(read, [...declared.values()])) }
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
    if (!mayUseTemp || (awaitsSync && !indexed)) options = bySwap(options)
  }
  if (!lenient) throwTogether([...faults.values()])
  const possible = views.filter((view) => !faults.has(view))
  return { faults, options, jobs: jobsFor(graph, possible, refreshers, options.swap) }
}

async function refreshUnderLocks(job: RefreshJob, task: RefreshTask): ReturnType<Refresher['refresh']> {
  const { views, refresher, touches } = job
  const { session } = task.attempt
  // A migration that keeps other operations out may be awaiting this very refresh.
  const turn = session.shared.isMigrating ? [] : refreshLocks(views, touches)
  const locks = [...turn, ...refresher.locks(views[0]!)]
  if (locks.length > 0) await takeAdvisoryLocks(session, locks)
  return refresher.refresh(views, task)
}

function runJob(scope: Scope, job: RefreshJob, options: RefreshOptions): Promise<Refreshed> {
  return inAttempts(transactionsIn(scope, options), async (attempt) => {
    const task = { attempt, storage: scope.storage, options }
    // A sync or a migration may have made the view an ordinary one, with no unique index, while the job waited for it.
    const asOrdinary = { ...task, options: options.concurrently ? bySwap(options) : options }
    return (await refreshUnderLocks(job, task)) ?? ordinaryRefresher.refresh(job.views, asOrdinary)
  })
}

/** A call's first transaction. It reads the schedule, unless the call has a `loneJob` that it can run right away. */
async function begin(call: RefreshCall, tally: Tally): Promise<Schedule | undefined> {
  const { scope, refreshers, references, options } = call
  const started = performance.now()
  let lone: RefreshJob | undefined
  try {
    const outcome = await inAttempts(transactionsIn(scope, options), async (attempt) => {
      lone = loneJob(attempt.session, references, options, refreshers)
      const refreshed = lone && (await refreshUnderLocks(lone, { attempt, storage: scope.storage, options }))
      if (refreshed) return refreshed
      lone = undefined
      return readSchedule(attempt.session, call)
    })
    if (!(outcome instanceof Map)) return outcome
    await tally.succeeded(outcome, started)
  } catch (error) {
    await tally.failed(lone?.views ?? [], error)
  }
}

/**
 * Gives what was refreshed and what failed, and does not reject. A view that fails holds back those above it and no
 * other. A view that cannot be refreshed at all stops everything beforehand, unless the call is `lenient`.
 */
export async function refreshViews(call: RefreshCall, observer: Observer): Promise<Tally> {
  const { scope } = call
  const tally = new Tally(observer)
  const schedule = await begin(call, tally)
  if (!schedule) return tally
  const { jobs, faults, options } = schedule
  for (const [view, error] of faults) await tally.failed([view], error)
  await inOrder(jobs, scope.runner ? 1 : (options.jobs ?? 1), async (job) => {
    const [beneath] = [...job.sources].flatMap((key) => tally.failures.get(key) ?? [])
    if (beneath) return tally.failed(job.views, beneath)
    const started = performance.now()
    try {
      await tally.succeeded(await runJob(scope, job, options), started)
    } catch (error) {
      await tally.failed(job.views, error)
    }
  })
  return tally
}
