// Keeps the views with a `maxLag` fresh. There is no leader: each instance reads what is due, and tries the view's lock.
import { performance } from 'node:perf_hooks'
import { messageOf } from '../../errors/error'
import { loneReader, type Reader } from '../../postgres/catalog/reader'
import { readVisibleRecords } from '../../postgres/catalog/records'
import { waitAtMost } from '../../postgres/session/clock'
import { withClient } from '../../postgres/session/connection'
import { warn } from '../../postgres/session/log'
import { LostSessions } from '../../postgres/session/lost-sessions'
import { sessionFailure } from '../../postgres/session/server-errors'
import { type MaterializedSources, readMaterializedSources } from '../../sync/materialized-sources'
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
const LOOK_TIMEOUT_MS = 10_000
/** The pause between two looks while all jobs are busy. */
const ALL_BUSY_MS = 30_000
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

  private lookedAt = 0
  private readonly lost: LostSessions

  constructor(private readonly context: ScheduleContext) {
    this.lost = new LostSessions(context.scope.monitor!)
  }

  /** Runs until `stopped` is aborted. It never rejects. */
  async run(stopped: AbortSignal): Promise<void> {
    stopped.addEventListener('abort', () => this.wake())
    for (let failedLooks = 0; !stopped.aborted;) {
      const woken = new Promise<void>((resolve) => (this.wake = resolve))
      let pause: number
      try {
        pause = await this.pass()
        failedLooks = 0
      } catch (error) {
        if (!stopped.aborted)
          this.logOnce([messageOf(sessionFailure('looking for views that are due', error))])
        pause = RETRY_MS * 2 ** failedLooks++
      }
      await waitAtMost(Math.max(0, Math.min(POLL_MS, pause)), woken)
    }
  }

  /** Starts the jobs that are ready, and gives the milliseconds until there may be more. */
  private async pass(): Promise<number> {
    const { scope, jobs, isReady } = this.context
    if (!scope.dataSource.isInitialized)
      this.logOnce(['The schedule begins once the data source is initialized.'])
    if (!isReady()) return RETRY_MS
    for (const [key, { conclude }] of this.running) if (conclude && this.running.delete(key)) conclude()
    // A look takes a connection too, so with all jobs busy it is only to find out whether they are lost.
    if (this.running.size >= jobs && performance.now() - this.lookedAt < ALL_BUSY_MS) return Infinity
    this.lookedAt = performance.now()
    const { choices, nextAt } = await withClient(scope.dataSource, undefined, (client) =>
      this.look(loneReader(client, LOOK_TIMEOUT_MS)),
    )
    let wakeAt = nextAt
    for (const choice of choices) {
      const { key } = choice.stored.view
      const restsUntil = this.resting.get(key) ?? 0
      if (restsUntil > performance.now()) wakeAt = Math.min(wakeAt, restsUntil)
      else if (!this.running.has(key) && this.hasRoom(choice.failures > 0)) void this.runJob(choice)
    }
    return wakeAt - performance.now()
  }

  /** Gives the views that are ready, the most urgent first, and when more may be, by `performance.now()`. */
  private async look(read: Reader): Promise<{ choices: Choice[]; nextAt: number }> {
    const { dataSource, shared } = this.context.scope
    await this.lost.check(read)
    const freshness = await readFreshness(read, dataSource, shared.declared)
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
    const sourcesOf = isAnyDue ? await this.readGraph(read, freshness) : () => []
    const { ready, rounds, next } = decideDue({ now, views, sourcesOf, rounds: this.rounds })
    this.rounds = rounds
    const choices = Array.from(ready, ([key, maxLag]) => {
      const times = sourcesOf(key).map((source) => (views.has(source) ? views.get(source)!.dataTime : now))
      const dataTime = times.every((time) => time !== null) ? Math.min(now, ...times) : null
      return {
        stored: stored.get(key)!,
        failures: views.get(key)!.failures?.count ?? 0,
        maxLag,
        now,
        dataTime,
      }
    })
    return { choices, nextAt: readAt + next - now }
  }

  private async readGraph(readQuickly: Reader, { views, declared }: Freshness): Promise<MaterializedSources> {
    if (!this.graph || performance.now() - this.graph.readAt > POLL_MS) {
      const keys = views.flatMap(({ view }) => (view.maxLag ? view.key : []))
      const sourcesOf = await readMaterializedSources({ readQuickly, declared }, keys)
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
