// Keeps the views with a `maxLag` fresh. There is no leader: each instance looks what is due, and tries the view's lock.
import { performance } from 'node:perf_hooks'
import { titleOf } from '../../declare/view-errors'
import { messageOf } from '../../errors/error'
import { loneReader } from '../../postgres/catalog/reader'
import { waitAtMost } from '../../postgres/session/clock'
import { withClient } from '../../postgres/session/connection'
import { warnInBackground } from '../../postgres/session/log'
import { LostSessions } from '../../postgres/session/lost-sessions'
import { sessionFailure } from '../../postgres/session/server-errors'
import { type Automation, refreshAutomatically } from '../automatic'
import type { RefreshResult } from '../results'
import { type Claim, claimJob } from './claim'
import { type Choice, Lookout } from './lookout'

/** The longest pause between two looks at the database, in which a view may have been created or emptied. */
const POLL_MS = 1200
/** A look that takes longer has lost its connection. */
const LOOK_TIMEOUT_MS = 10_000
/** The pause between two looks while all jobs are busy. */
const ALL_BUSY_MS = 30_000
/** The shortest pause after a look that failed, and before a view that could not be claimed is tried again. */
const RETRY_MS = 100

/** What a schedule works with. */
export interface ScheduleContext extends Pick<Automation, 'scope' | 'refreshers' | 'listeners'> {
  /** How many connections it may use. */
  readonly jobs: number
  /** Whether the data source is initialized, and runs no migration. */
  isReady(): boolean
  refreshed(results: readonly RefreshResult[]): void
}

interface Job {
  /** It may take long to get nowhere, since its view has failed before, or it queues for a lock. */
  isDoubtful: boolean
  /** Present once it has ended. It is called between two looks, so that the next one sees what the job committed. */
  conclude?: () => void
}

export class Schedule {
  private readonly lookout: Lookout
  private readonly lost: LostSessions
  private lookedAt = 0
  private readonly running = new Map<string, Job>()
  /** The views whose last claim failed, and when to try them again, by `performance.now()`. */
  private readonly resting = new Map<string, { readonly claim: Claim; readonly until: number }>()
  private logged = new Set<string>()
  private wake = (): void => {}

  constructor(private readonly context: ScheduleContext) {
    this.lookout = new Lookout(context.scope)
    this.lost = new LostSessions(context.scope.monitor!)
  }

  /** Runs until `stopped` is aborted. It never rejects. */
  async run(stopped: AbortSignal): Promise<void> {
    stopped.addEventListener('abort', () => this.wake())
    for (let failedPasses = 0; !stopped.aborted;) {
      const woken = new Promise<void>((resolve) => (this.wake = resolve))
      let pause: number
      try {
        pause = await this.pass()
        failedPasses = 0
      } catch (error) {
        if (!stopped.aborted)
          this.logOnce([messageOf(sessionFailure('looking for views that are due', error))])
        pause = RETRY_MS * 2 ** failedPasses++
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
    const { choices, nextAt, lacks } = await withClient(scope.dataSource, undefined, async (client) => {
      const read = loneReader(client, LOOK_TIMEOUT_MS)
      await this.lost.check(read)
      return this.lookout.look(read)
    })
    this.logOnce([...lacks, ...choices.flatMap((choice) => this.blockage(choice))])

    let wakeAt = nextAt
    // Views that were blocked take turns after the others, or the oldest would always come first.
    const turnOf = (choice: Choice): number =>
      this.wasBlocked(choice) ? this.resting.get(choice.stored.view.key)!.until : 0
    for (const choice of [...choices].sort((one, other) => turnOf(one) - turnOf(other))) {
      const { key } = choice.stored.view
      const restsUntil = this.resting.get(key)?.until ?? 0
      if (restsUntil > performance.now()) wakeAt = Math.min(wakeAt, restsUntil)
      else if (!this.running.has(key) && this.hasRoom(choice.failures > 0)) void this.runJob(choice)
    }
    return wakeAt - performance.now()
  }

  private wasBlocked({ stored }: Choice): boolean {
    return this.resting.get(stored.view.key)?.claim === 'blocked'
  }

  /** Doubtful jobs leave one to the others. */
  private hasRoom(isDoubtful: boolean): boolean {
    const { jobs } = this.context
    const doubtful = [...this.running.values()].filter((job) => job.isDoubtful).length
    return this.running.size < jobs && (!isDoubtful || doubtful < Math.max(1, jobs - 1))
  }

  private async runJob(choice: Choice): Promise<void> {
    const { stored, failures, maxLag, now, dataTime } = choice
    const [{ key, target }, { unrecorded }, started] = [stored.view, this.lookout, performance.now()]
    const queues = this.wasBlocked(choice) && this.hasRoom(true)
    const job: Job = { isDoubtful: failures > 0 || queues }
    this.running.set(key, job)
    let outcome: Claim = 'taken'
    const claim: Automation['claim'] = async (session, claimed) => {
      outcome = await claimJob(session, claimed, { stored, maxLag, queues })
      job.isDoubtful = failures > 0
      return outcome === 'claimed'
    }
    const { done, errors } = await refreshAutomatically({ ...this.context, option: 'maxLag', claim }, [
      target,
    ])
    this.context.refreshed(done)
    const ended = performance.now()
    job.conclude = () => {
      this.resting.delete(key)
      if (errors.length > 0)
        unrecorded.failed(key, { count: failures + 1, began: now, time: now + ended - started })
      else if (done.length > 0) unrecorded.succeeded(key, { refreshedAt: now, dataTime, over: stored })
      else
        this.resting.set(key, {
          claim: outcome,
          until: ended + Math.min(POLL_MS, Math.max(RETRY_MS, maxLag / 20)),
        })
    }
    this.wake()
  }

  /** To wait for a lock is no failure, so only the log can say why a view is late. */
  private blockage(choice: Choice): string | [] {
    const [{ view, dataTime }, { maxLag, now }] = [choice.stored, choice]
    const isLate = this.wasBlocked(choice) && now - (dataTime ?? 0) > maxLag
    return isLate ? `${titleOf(view)} is late: it waits until another transaction unlocks what it needs.` : []
  }

  /** Logs those of the present problems that the last pass did not have. */
  private logOnce(problems: readonly string[]): void {
    for (const problem of problems)
      if (!this.logged.has(problem)) warnInBackground(this.context.scope.dataSource, `maxLag: ${problem}`)
    this.logged = new Set(problems)
  }
}
