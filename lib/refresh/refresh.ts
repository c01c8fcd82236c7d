import type { DataSource } from 'typeorm'
import type { PlacedView, ViewReference } from '../declare/declared-view'
import { PgViewsError, throwTogether } from '../errors/error'
import { type Concurrency, readConcurrency } from '../postgres/catalog/shapes'
import { readViewsFrom } from '../postgres/catalog/views'
import { type Session, withSession } from '../postgres/session/session'
import { byKey } from '../postgres/sql/name'
import type { Scope } from '../sync/operation/scope'
import { jobsFor, loneJob, refreshFault, type RefreshJob, selectViews } from './jobs'
import { checkRefreshOptions, type RefreshOptions } from './options'
import type { RefreshFailure, RefreshResult } from './results'
import { NotIncremental, runJob } from './run-job'

export interface Observer {
  refreshed(result: RefreshResult): Promise<void>
  failed(failure: RefreshFailure): Promise<void>
}

type References = ViewReference | readonly ViewReference[] | undefined

interface Schedule {
  readonly jobs: readonly RefreshJob[]
  readonly faults: ReadonlyMap<PlacedView, PgViewsError>
  readonly options: RefreshOptions
}

interface Manner {
  readonly lenient?: boolean
  /** A view turned out not to be incremental. */
  readonly again?: boolean
}

/** Where each data source last found its views. A job that relies on it checks it. */
const placements = new WeakMap<DataSource, Session['declared']>()

async function schedule(
  scope: Scope,
  references: References,
  asked: RefreshOptions,
  { lenient, again }: Manner,
): Promise<Schedule> {
  const known = again ? undefined : placements.get(scope.dataSource)
  const lone = known && loneJob(known, references, asked)
  if (lone) return { jobs: [lone], faults: new Map(), options: asked }
  return withSession(scope, asked, async ({ read, declared }) => {
    placements.set(scope.dataSource, declared)
    const graph = { declared, live: byKey(await readViewsFrom(read, [...declared.values()])) }
    const { views, faults } = selectViews(graph, references, asked)
    const ordinary = asked.concurrently ? views.filter(({ key }) => !graph.live.get(key)!.parts) : []
    const needs = ordinary.length > 0 ? [...(await readConcurrency(read, ordinary)).values()] : []
    // A migration has left it ordinary until the next sync, and it need not have a unique index.
    const awaitsSync = ({ key }: Concurrency): boolean => declared.get(key)!.incremental !== undefined
    for (const { key, indexed, mayUseTemp } of needs.filter((need) => !awaitsSync(need))) {
      const code = !indexed ? 'NO_UNIQUE_INDEX' : !mayUseTemp && !lenient && 'PERMISSION_DENIED'
      if (code) faults.set(declared.get(key)!, refreshFault(code, declared.get(key)!))
    }
    const options = needs.every((need) => need.mayUseTemp && (need.indexed || !awaitsSync(need)))
      ? asked
      : { ...asked, concurrently: false, swap: true }
    const possible = views.filter((view) => !faults.has(view))
    return { faults, options, jobs: jobsFor(graph, possible, options.swap === true) }
  })
}

/** Runs each job once those beneath it have ended, up to `limit` at a time. `run` must not reject. */
async function inOrder(
  jobs: readonly RefreshJob[],
  limit: number,
  run: (job: RefreshJob) => Promise<void>,
): Promise<void> {
  const waiting = new Set(jobs)
  const running = new Map<RefreshJob, Promise<unknown>>()
  const unfinished = new Map(jobs.flatMap((job) => job.views.map(({ key }) => [key, job])))
  const isReady = (job: RefreshJob): boolean =>
    [...job.sources].every((key) => (unfinished.get(key) ?? job) === job)
  while (waiting.size + running.size > 0) {
    // Swaps that `dependencies` tie into a ring are never ready; then the first goes first.
    const next =
      running.size < limit && ([...waiting].find(isReady) ?? (running.size === 0 && [...waiting][0]))
    if (!next) {
      await Promise.race(running.values())
      continue
    }
    waiting.delete(next)
    const ended = (): void => {
      running.delete(next)
      for (const { key } of next.views) unfinished.delete(key)
    }
    running.set(next, run(next).then(ended))
  }
}

/**
 * A view that fails holds back those above it and no other; the first failure is thrown at the end.
 * A view that cannot be refreshed at all stops everything beforehand, unless `lenient`, which also swaps
 * where a concurrent refresh is not allowed.
 */
export async function refreshViews(
  scope: Scope,
  references: References,
  asked: RefreshOptions,
  observer: Observer,
  manner: Manner = {},
): Promise<RefreshResult[]> {
  checkRefreshOptions(asked)
  const { jobs, faults, options } = await schedule(scope, references, asked, manner)
  if (!manner.lenient) throwTogether([...faults.values()])

  const results: RefreshResult[] = []
  const errors: unknown[] = []
  const failures = new Map<string, PgViewsError>()
  const fail = async ({ target, schema, name, key }: PlacedView, error: PgViewsError): Promise<void> => {
    failures.set(key, error)
    errors.push(error)
    await observer.failed({ view: target, schema, name, error })
  }
  const run = async (job: RefreshJob): Promise<void> => {
    let done: RefreshResult[] = []
    try {
      const failedSource = [...job.sources].find((key) => failures.has(key))
      if (failedSource) throw failures.get(failedSource)
      done = await runJob(scope, job, options)
    } catch (error) {
      if (!(error instanceof PgViewsError)) throw error
      for (const view of job.views) await fail(view, error)
    }
    results.push(...done)
    for (const result of done) if (result.mode !== 'skipped') await observer.refreshed(result)
  }

  for (const [view, error] of faults) await fail(view, error)
  await inOrder(jobs, scope.runner ? 1 : (options.jobs ?? 1), (job) =>
    run(job).catch((error) => void errors.push(error)),
  )
  if (errors[0] instanceof NotIncremental)
    return refreshViews(scope, references, asked, observer, { ...manner, again: true })
  if (errors.length > 0) throw errors[0]
  return results
}
