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
  private isClosed = false
  /** Ends each wait for a listener. */
  private readonly waits = new Set<() => void>()

  /** `refresh` must not reject. It gives the views that follow those which it has refreshed. */
  constructor(private readonly refresh: (views: readonly Class[]) => Promise<readonly Class[]>) {}

  request(view: Class): void {
    if (this.isClosed) return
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

  /** Takes no request until `close` has ended. That is given a promise for the end of what was requested before. */
  async closeWith<T>(close: (owed: Promise<void>) => Promise<T>): Promise<T> {
    this.isClosed = true
    for (const end of this.waits) end()
    try {
      return await close(this.idle())
    } finally {
      this.isClosed = false
    }
  }

  /** Waits for a batch's listeners, but not while closing: one of them may be what closes the data source. */
  awaitListeners(telling: Promise<void>): Promise<void> {
    return new Promise((resolve, reject) => {
      const end = (): void => {
        this.waits.delete(end)
        resolve()
      }
      this.waits.add(end)
      if (this.isClosed) end()
      void telling.catch(reject).then(end)
    })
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
      for (const follower of await this.refresh(views)) this.pending.add(follower)
    }
    this.running = undefined
  }
}
