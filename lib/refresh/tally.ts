import type { PlacedView } from '../declare/declared-view'
import { PgViewsError } from '../errors/error'
import type { Refreshed } from './refresher'
import type { RefreshFailure, RefreshResult } from './results'

/** Is told of each view as soon as its refresh has ended. */
export interface Observer {
  refreshed(result: RefreshResult): Promise<void>
  failed(failure: RefreshFailure): Promise<void>
}

/** What one call has refreshed so far, and what has failed. None of its methods rejects. */
export class Tally {
  readonly results: RefreshResult[] = []
  /** Everything that was thrown, by the observer too. */
  readonly errors: unknown[] = []
  /** The error of each view that failed, by key. */
  readonly failures = new Map<string, PgViewsError>()

  constructor(private readonly observer: Observer) {}

  /** The results of the views that were not skipped. */
  get done(): RefreshResult[] {
    return this.results.filter(({ mode }) => mode !== 'skipped')
  }

  /** Counts a job that began at `started`, by `performance.now()`, and has succeeded. */
  succeeded(refreshed: Refreshed, started: number): Promise<void> {
    const durationMs = Math.round(performance.now() - started)
    const results = [...refreshed].map(([{ target, schema, name }, how]) => {
      return { view: target, schema, name, ...how, durationMs }
    })
    this.results.push(...results)
    return this.tell(results, async (result) => result.mode !== 'skipped' && this.observer.refreshed(result))
  }

  async failed(views: readonly PlacedView[], error: unknown): Promise<void> {
    this.errors.push(error)
    if (!(error instanceof PgViewsError)) return
    for (const { key } of views) this.failures.set(key, error)
    await this.tell(views, ({ target, schema, name }) =>
      this.observer.failed({ view: target, schema, name, error }),
    )
  }

  private async tell<T>(items: readonly T[], tellOf: (item: T) => Promise<unknown>): Promise<void> {
    try {
      for (const item of items) await tellOf(item)
    } catch (error) {
      this.errors.push(error)
    }
  }
}
