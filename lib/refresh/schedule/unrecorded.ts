import type { ViewFreshness } from '../freshness'
import type { Timing } from './due'

/** `over` is the view's record as it was before. */
type Success = Pick<Timing, 'dataTime'> & { readonly refreshedAt: number; readonly over: ViewFreshness }
type Failure = NonNullable<Timing['failures']> & { readonly began: number }

function isBefore(time: number | null | undefined, other: number | null): boolean {
  return other !== null && (time ?? -Infinity) < other
}

/** A record that someone has set back since, as a restore does, is believed. */
function isMissingFrom({ refreshedAt, dataTime }: ViewFreshness, success: Success): boolean {
  return isBefore(refreshedAt, success.refreshedAt)
    ? refreshedAt === success.over.refreshedAt
    : isBefore(dataTime, success.dataTime)
}

/**
 * What this instance has done to views whose records do not show it, for want of a right or of a connection. Without
 * this it would find them due again at once, and refresh them without a pause.
 */
export class Unrecorded {
  private readonly successes = new Map<string, Success>()
  private readonly failures = new Map<string, Failure>()

  /** Whether a refresh has left the view's record as it was. */
  hasLeftNoTrace({ view, version }: ViewFreshness): boolean {
    return this.successes.get(view.key)?.over.version === version
  }

  clear(): void {
    this.successes.clear()
    this.failures.clear()
  }

  succeeded(key: string, success: Success): void {
    this.successes.set(key, success)
    this.failures.delete(key)
  }

  failed(key: string, failure: Failure): void {
    this.failures.set(key, failure)
  }

  /** A view's record, with what it does not show. What it has come to show is forgotten. */
  complete(stored: ViewFreshness): Timing {
    const { key, maxLag } = stored.view
    const [success, failure] = [this.successes.get(key), this.failures.get(key)]
    const lacksSuccess = success && !stored.isEmpty && isMissingFrom(stored, success)
    const lacksFailure =
      failure && isBefore(stored.failures?.time, failure.began) && isBefore(stored.refreshedAt, failure.began)
    if (!lacksSuccess) this.successes.delete(key)
    if (!lacksFailure) this.failures.delete(key)
    return {
      ...stored,
      maxLag,
      ...(lacksSuccess && { ...success, failures: undefined }),
      ...(lacksFailure && { failures: failure }),
    }
  }
}
