import type { DataSource } from 'typeorm'
import { cancelSessions, type Monitor } from '../../postgres/session/monitor'

/** Runs a schedule on that monitor, until `stopped` is aborted. It must not reject. */
type RunSchedule = (jobs: number, monitor: Monitor, stopped: AbortSignal) => Promise<void>

/** Turns a data source's schedule on and off. It loads none of the schedule's code. */
export class ScheduleSwitch {
  /** Present from `start` to `stop`. */
  private jobs?: number
  private pauses = 0
  private running?: { readonly monitor: Monitor; readonly stopping: AbortController }
  /** Resolves once the refreshes that were cancelled have ended. */
  private cancelled: Promise<unknown> = Promise.resolve()

  constructor(
    private readonly dataSource: DataSource,
    private readonly run: RunSchedule,
  ) {}

  get isStarted(): boolean {
    return this.jobs !== undefined
  }

  start(jobs: number): Promise<void> {
    this.jobs ??= jobs
    return this.adjust()
  }

  stop(): Promise<void> {
    this.jobs = undefined
    return this.adjust()
  }

  /** Keeps the schedule out of the way of `work`. */
  async pausedFor<T>(work: () => Promise<T>): Promise<T> {
    this.pauses++
    try {
      return await this.adjust().then(work)
    } finally {
      this.pauses--
      await this.adjust()
    }
  }

  private async adjust(): Promise<void> {
    const { running } = this
    const jobs = this.pauses > 0 ? undefined : this.jobs
    if (jobs && !running) {
      this.running = { monitor: { activities: new Set(), cancelled: false }, stopping: new AbortController() }
      void this.run(jobs, this.running.monitor, this.running.stopping.signal)
    } else if (!jobs && running) {
      this.running = undefined
      running.stopping.abort()
      this.cancelled = Promise.all([this.cancelled, cancelSessions(this.dataSource, running.monitor)])
    }
    await this.cancelled
  }
}
