// Keeps the views with a `maxLag` fresh. There is no leader: each instance reads what is due, and tries the view's lock.
import { performance } from 'node:perf_hooks'
import { messageOf } from '../../errors/error'
import { readVisibleRecords } from '../../postgres/catalog/records'
import { waitAtMost } from '../../postgres/session/clock'
import { warn } from '../../postgres/session/log'
import { type MaterializedSources, readMaterializedSources } from '../../sync/materialized-sources'
import { withViewSession } from '../../sync/operation/scope'
import type { ViewSession } from '../../sync/operation/view-session'
import { type Automation, refreshAutomatically } from '../automatic'
import { type Freshness, readFreshness, versionOf, type ViewFreshness } from '../freshness'
import type { RefreshResult } from '../results'
import { decideDue, dueTime, type Timing } from './due'
import { lacksIn } from './lacks'
import { Unrecorded } from './unrecorded'

/** The longest pause between two looks at the database, in which a view may have been created or emptied. */
const POLL_MS = 1200
/** A look that takes longer has lost its connection. */
const POLL_TIMEOUT_MS = 10_000
/** The shortest pause after a look that failed, and before a view that another instance had is tried again. */
const RETRY_MS = 100

/** What a schedule works with. */
export interface ScheduleContext extends Pick<Automation, 'scope' | 'refreshers' | 'listeners'> {
  /** How many connections it may use. */
  readonly jobs: number
  /** Whether the data source is initialized, and runs no migration. */
  isReady(): boolean
  refreshed(results: readonly RefreshResult[]): void
}

/** A view that is ready for a refresh, as one look has found it. */
interface Choice {
  readonly stored: ViewFreshness
  readonly failures: number
  /** The shortest `maxLag` that it is refreshed for. */
  readonly maxLag: number
  /** The server's time then, and the `dataTime` that the view will have at the least. */
  readonly now: number
  readonly dataTime: number | null
}

interface Job {
  readonly isRetry: boolean
  /** Present once it has ended. It is called between two looks, so that the next one sees what the job committed. */
  conclude?: () => void
}

export class Schedule {
  private readonly running = new Map<string, Job>()
  /** The views that someone else had, and when to try them again, by `performance.now()`. */
  private readonly resting = new Map<string, number>()
  private unrecorded = new Unrecorded()
  private lacked?: Freshness['lacks']
  private rounds: ReadonlyMap<string, number> = new Map()
  private graph?: { readonly sourcesOf: MaterializedSources; readonly readAt: number }
  private logged = new Set<string>()
  private wake = (): void => {}

  constructor(private readonly context: ScheduleContext) {}

  /** Runs until `stopped` is aborted. It never rejects. */
  async run(stopped: AbortSignal): Promise<void> {
    stopped.addEventListener('abort', () => this.wake())
    for (let failedLooks = 0; !stopped.aborted;) {
      const woken = new Promise<void>((resolve) => (this.wake = resolve))
      let pause: number
      try {
        pause = this.context.isReady() ? await this.look() : RETRY_MS
        failedLooks = 0
      } catch (error) {
        if (!stopped.aborted) this.logOnce([messageOf(error)])
        pause = RETRY_MS * 2 ** failedLooks++
      }
      await waitAtMost(Math.max(0, Math.min(POLL_MS, pause)), woken)
    }
  }

  /** Starts the jobs that are ready, and gives the milliseconds until there may be more. */
  private async look(): Promise<number> {
    const { scope, jobs } = this.context
    for (const [key, { conclude }] of this.running) if (conclude && this.running.delete(key)) conclude()
    // A look takes a connection too.
    if (this.running.size >= jobs) return Infinity

    const freshness = await readFreshness(scope, scope.shared.declared, POLL_TIMEOUT_MS)
    const [{ now }, readAt] = [freshness, performance.now()]
    // What was missing has been given, so the next refreshes can be recorded, and they are due.
    if (this.lacked && !freshness.lacks) this.unrecorded = new Unrecorded()
    this.lacked = freshness.lacks
    const stored = new Map(freshness.views.filter(({ exists }) => exists).map((one) => [one.view.key, one]))
    const views = new Map<string, Timing>()
    for (const [key, one] of stored)
      views.set(key, this.unrecorded.complete(key, { ...one, maxLag: one.view.maxLag }))
    this.logOnce(lacksIn(freshness, this.unrecorded.hasSuccesses))

    const isAnyDue = [...views.values()].some((view) => dueTime(view) <= now)
    const sourcesOf = isAnyDue ? await this.readGraph(freshness) : () => []
    const { ready, rounds, next } = decideDue({ now, views, sourcesOf, rounds: this.rounds })
    this.rounds = rounds
    let wakeAt = readAt + next - now
    for (const [key, maxLag] of ready) {
      const [restsUntil, failures] = [this.resting.get(key) ?? 0, views.get(key)!.failures?.count ?? 0]
      if (restsUntil > performance.now()) wakeAt = Math.min(wakeAt, restsUntil)
      else if (!this.running.has(key) && this.hasRoom(failures > 0)) {
        const times = sourcesOf(key).map((source) => (views.has(source) ? views.get(source)!.dataTime : now))
        const dataTime = times.every((time) => time !== null) ? Math.min(now, ...times) : null
        void this.runJob({ stored: stored.get(key)!, failures, maxLag, now, dataTime })
      }
    }
    return wakeAt - performance.now()
  }

  private async readGraph({ views }: Freshness): Promise<MaterializedSources> {
    if (!this.graph || performance.now() - this.graph.readAt > POLL_MS) {
      const keys = views.flatMap(({ view }) => (view.maxLag ? view.key : []))
      const sourcesOf = await withViewSession(this.context.scope, {}, (session) =>
        readMaterializedSources(session, keys),
      )
      this.graph = { sourcesOf, readAt: performance.now() }
    }
    return this.graph.sourcesOf
  }

  /** Views that fail may take long to do so, and so they leave one job to the others. */
  private hasRoom(isRetry: boolean): boolean {
    const { jobs } = this.context
    const retries = [...this.running.values()].filter((job) => job.isRetry).length
    return this.running.size < jobs && (!isRetry || retries < Math.max(1, jobs - 1))
  }

  private async runJob({ stored, failures, maxLag, now, dataTime }: Choice): Promise<void> {
    const [{ key, target }, started] = [stored.view, performance.now()]
    const job: Job = { isRetry: failures > 0 }
    this.running.set(key, job)
    // Another instance may have refreshed it since the look, or failed to.
    const isWanted = async ({ readPlain, defaultSchema }: ViewSession): Promise<boolean> =>
      versionOf((await readVisibleRecords(readPlain, defaultSchema, [stored.view])).get(key)) ===
      stored.version
    const { done, errors } = await refreshAutomatically({ ...this.context, option: 'maxLag', isWanted }, [
      target,
    ])
    this.context.refreshed(done)
    const ended = performance.now()
    job.conclude = () => {
      if (errors.length > 0)
        this.unrecorded.failed(key, { count: failures + 1, began: now, time: now + ended - started })
      else if (done.length > 0) this.unrecorded.succeeded(key, { refreshedAt: now, dataTime })
      else this.resting.set(key, ended + Math.min(POLL_MS, Math.max(RETRY_MS, maxLag / 20)))
    }
    this.wake()
  }

  /** Logs those of the present problems that the last look did not have. */
  private logOnce(problems: readonly string[]): void {
    for (const problem of problems)
      if (!this.logged.has(problem)) warn(this.context.scope.dataSource, `maxLag: ${problem}`)
    this.logged = new Set(problems)
  }
}
