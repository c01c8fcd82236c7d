import type { Class } from '../declare/options'
import { sleep } from '../postgres/session/clock'

/** How long a write waits for others to share its refresh. */
const GATHERING_MS = 100

/** Runs one batch of automatic refreshes at a time. What is requested during a batch goes into the next. */
export class BackgroundRefresher {
  private readonly pending = new Set<Class>()
  private running?: Promise<void>
  private held: Promise<unknown> = Promise.resolve()
  /** How many callers wait in `idle`. For them, no batch waits for more writes. */
  private awaited = 0
  private stopGathering = (): void => {}

  /** `refresh` must not reject. */
  constructor(private readonly refresh: (views: readonly Class[]) => Promise<void>) {}

  request(view: Class): void {
    this.pending.add(view)
    this.running ??= this.drain()
  }

  /** Starts no batch before `work` has ended: during a migration, views may be missing. */
  holdUntil(work: Promise<unknown>): void {
    this.held = Promise.allSettled([this.held, work])
  }

  async idle(): Promise<void> {
    this.awaited++
    this.stopGathering()
    while (this.running) await this.running
    this.awaited--
  }

  private gather(): Promise<void> {
    return new Promise((resolve) => {
      this.stopGathering = resolve
      if (this.awaited > 0) resolve()
      else void sleep(GATHERING_MS).then(resolve)
    })
  }

  private async drain(): Promise<void> {
    while (this.pending.size > 0) {
      await this.gather()
      await this.held
      const views = [...this.pending]
      this.pending.clear()
      await this.refresh(views)
    }
    this.running = undefined
  }
}
