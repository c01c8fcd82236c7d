import { performance } from 'node:perf_hooks'
import { findViews, type PlacedView } from '../declare/declared-view'
import { messageOf, type PgViewsError, throwTogether } from '../errors/error'
import { readViewsFrom } from '../postgres/catalog/views'
import { ROLL_BACK, type SessionOptions } from '../postgres/session/session'
import { byKey } from '../postgres/sql/name'
import { recordFailure } from '../sync/apply/refresh-records'
import { refreshLocks, takeAdvisoryLocksNext } from '../sync/operation/advisory-locks'
import { type Attempt, inAttempts, type StartOver } from '../sync/operation/attempts'
import { transactionsIn, withViewSession } from '../sync/operation/scope'
import type { ViewSession } from '../sync/operation/view-session'
import type { RefreshCall } from './call'
import { inOrder, jobsFor, loneJob, type RefreshJob, selectViews } from './jobs'
import { readModes } from './modes'
import type { Refreshed } from './refresher'
import { type Observer, Tally } from './tally'

interface Work {
  readonly jobs: readonly RefreshJob[]
  /** Why some of the named views cannot be refreshed at all. */
  readonly faults: ReadonlyMap<PlacedView, PgViewsError>
}

async function readWork({ read, declared, shared }: ViewSession, call: RefreshCall): Promise<Work> {
  const { refreshers, references, options, claim } = call
  const all = [...declared.values()]
  // The schedule names one view at a time, and must not read all others for each.
  const roots = claim ? findViews(references!, all) : all
  const graph = { declared, live: byKey(await readViewsFrom(read, roots)) }
  if (!claim) shared.lastSeen = graph
  const selection = selectViews(graph, references, options)
  const modes = await readModes(read, graph, selection.views, call)
  const faults = new Map([...selection.faults, ...modes.faults])
  if (!call.isAutomatic) throwTogether([...faults.values()])
  const possible = selection.views.filter((view) => !faults.has(view))
  return { faults, jobs: jobsFor(graph, possible, refreshers, modes.swapped) }
}

/** A frozen process would keep its view's lock, and so stop every instance's schedule. */
function sessionOptionsOf({ scope, options }: RefreshCall): SessionOptions {
  return { ...options, limitsStalls: scope.shared.declared.some(({ maxLag }) => maxLag) }
}

async function awaitTurn(session: ViewSession, { views, refresher, touches }: RefreshJob): Promise<boolean> {
  // A migration that keeps other operations out may be awaiting this very refresh.
  const turn = session.shared.isMigrating ? [] : refreshLocks(views, touches)
  const locks = [...turn, ...refresher.locks(views[0]!)]
  if (locks.length > 0) takeAdvisoryLocksNext(session, locks)
  return true
}

/** It changes nothing and asks for a rollback if the job's view has another schema or kind than the job took it to have. */
async function refreshUnderLocks(
  { scope, options, calledAt, claim = awaitTurn }: RefreshCall,
  job: RefreshJob,
  attempt: Attempt,
): Promise<Refreshed | StartOver | typeof ROLL_BACK> {
  const { views, refresher, swap } = job
  const [view, { session }] = [views[0]!, attempt]
  if (refresher.ignoresMode && session.declared.get(view.key)?.target !== view.target) return ROLL_BACK
  if (!(await claim(session, job))) return new Map()
  const task = { attempt, storage: scope.storage, options: { ...options, swap }, calledAt }
  return (await refresher.refresh(views, task)) ?? ROLL_BACK
}

/** Notes a failure that no caller will see, if that can be done. A caller's failed refresh changes nothing. */
async function noteFailure(
  { scope, isAutomatic }: RefreshCall,
  views: readonly PlacedView[],
  error: unknown,
  started: number,
): Promise<void> {
  if (!isAutomatic) return
  await withViewSession(scope, { lockTimeout: 50 }, (session) =>
    recordFailure(session, views, messageOf(error), performance.now() - started),
  ).catch(() => {})
}

/** Runs a job and counts how it ended. An `outdated` one has to be made anew, since it may need other locks now. */
async function runJob(call: RefreshCall, job: RefreshJob, tally: Tally): Promise<'ended' | 'outdated'> {
  await call.turn?.()
  const started = performance.now()
  try {
    const refreshed = await inAttempts(transactionsIn(call.scope, sessionOptionsOf(call)), (attempt) =>
      refreshUnderLocks(call, job, attempt),
    )
    if (refreshed === ROLL_BACK) return 'outdated'
    await tally.succeeded(refreshed, started)
  } catch (error) {
    await noteFailure(call, job.views, error, started)
    await tally.failed(job.views, error)
  }
  return 'ended'
}

async function refreshInOrder(call: RefreshCall, tally: Tally): Promise<void> {
  const { scope, options } = call
  await call.turn?.()
  const work = await withViewSession(scope, sessionOptionsOf(call), (session) =>
    readWork(session, call),
  ).catch((error: unknown) => tally.failed([], error))
  if (!work) return
  for (const [view, error] of work.faults) {
    await noteFailure(call, [view], error, performance.now())
    await tally.failed([view], error)
  }
  await inOrder(work.jobs, scope.runner ? 1 : (options.jobs ?? 1), async (job) => {
    const [beneath] = [...job.sources].flatMap((key) => tally.failures.get(key) ?? [])
    if (beneath) return tally.failed(job.views, beneath)
    if ((await runJob(call, job, tally)) === 'ended') return
    const alone = { ...options, withSources: false, withDependents: false }
    await refreshInOrder(
      { ...call, references: job.views.map(({ target }) => target), options: alone },
      tally,
    )
  })
}

/**
 * Gives what was refreshed and what failed. A view that fails holds back those above it and no other. A
 * view that cannot be refreshed at all stops everything beforehand, unless the call `isAutomatic`.
 */
export async function refreshViews(call: RefreshCall, observer: Observer): Promise<Tally> {
  const { scope, references, options, refreshers } = call
  const tally = new Tally(observer)
  // Reading the graph takes longer than a small refresh.
  const known = options.withSources || options.withDependents ? undefined : scope.shared.lastSeen
  const lone = known && loneJob(known, references, refreshers)
  if (!lone || (await runJob(call, lone, tally)) === 'outdated') await refreshInOrder(call, tally)
  return tally
}
