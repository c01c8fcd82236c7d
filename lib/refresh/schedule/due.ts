// Decides from times and the graph of views what to refresh next. It reads no clock and no database.
//
// A view that is due begins a round. In a round, the view and the materialized views beneath it are brought, sources
// first, to data that is about as new as the round's beginning. That goal stands still, so even slow sources reach it.

/** A view is due when its lag reaches this share of its `maxLag`. The rest is for the refreshes. */
const DUE_AT = 0.6
/** A source that was younger than this share of `maxLag` when a round began serves as it is. */
const YOUNG = 0.2

/** A materialized view that is in the database. Times are in milliseconds, by one clock, and `null` if unknown. */
export interface Timing {
  readonly maxLag?: number
  readonly isEmpty: boolean
  /** Its rows show every write that was committed before this time. */
  readonly dataTime: number | null
  /** When its last refresh began. */
  readonly refreshedAt: number | null
  /** How many refreshes in a row have failed, and when the last did. */
  readonly failures?: { readonly count: number; readonly time: number }
}

export interface Situation {
  readonly now: number
  readonly views: ReadonlyMap<string, Timing>
  /** Leads from a view to the materialized views that it reads. Those that are not among `views` count as tables. */
  readonly sourcesOf: (key: string) => readonly string[]
  /** When the rounds of the previous decision began, by the key of their view. */
  readonly rounds: ReadonlyMap<string, number>
}

export interface Due {
  /** The views to refresh now, the most urgent first. Each has the shortest `maxLag` that it is refreshed for. */
  readonly ready: ReadonlyMap<string, number>
  readonly rounds: ReadonlyMap<string, number>
  /** The next time at which more may be ready, if nothing is refreshed until then. */
  readonly next: number
}

/** When a view is due. One that is empty, or whose lag is unknown, has always been. */
export function dueTime({ dataTime, maxLag }: Timing): number {
  return maxLag === undefined ? Infinity : (dataTime ?? -Infinity) + DUE_AT * maxLag
}

/** When a view that fails is tried again. The pause doubles with each failure, up to `maxLag`. */
function retryTime({ failures }: Timing, maxLag: number, now: number): number {
  // A failure in the future was noted by a wrong clock.
  if (!failures || failures.time > now + maxLag) return -Infinity
  return failures.time + Math.min(maxLag, Math.min(1000, maxLag / 4) * 2 ** (failures.count - 1))
}

/** How far a view is in a round. One is `stuck` if a failure, its own or beneath it, keeps it from the goal for now. */
type Progress = 'fresh' | 'pending' | 'stuck'

export function decideDue({ now, views, sourcesOf, rounds: before }: Situation): Due {
  const [ready, rounds] = [new Map<string, number>(), new Map<string, number>()]
  let next = Infinity

  const advance = (top: string, maxLag: number, began: number): Progress => {
    const hasReached = (time: number | null): boolean => time !== null && time >= began - YOUNG * maxLag
    const known = new Map<string, Progress>()
    const judge = (key: string, view: Timing): Progress => {
      if (hasReached(view.dataTime)) return 'fresh'
      const retry = retryTime(view, Math.min(maxLag, view.maxLag ?? Infinity), now)
      if (retry > now) {
        next = Math.min(next, retry)
        return 'stuck'
      }
      const sources = sourcesOf(key).filter((source) => views.has(source))
      if (sources.map(progressOf).includes('pending')) return 'pending'
      // Over a source that is stuck it is still refreshed once in a round, for its other tables.
      const stuck = sources.filter((source) => progressOf(source) === 'stuck')
      if (stuck.some((source) => hasReached(view.refreshedAt) || views.get(source)!.isEmpty)) return 'stuck'
      ready.set(key, Math.min(maxLag, ready.get(key) ?? Infinity))
      return 'pending'
    }
    const progressOf = (key: string): Progress => {
      // Views whose `dependencies` form a ring find themselves stuck.
      if (!known.has(key)) known.set(key, 'stuck').set(key, judge(key, views.get(key)!))
      return known.get(key)!
    }
    return progressOf(top)
  }

  for (const [key, view] of views) {
    const maxLag = view.maxLag!
    if (dueTime(view) > now) {
      next = Math.min(next, dueTime(view))
      continue
    }
    let began = before.get(key) ?? now
    let progress = advance(key, maxLag, began)
    // A round ends when its view has reached the goal and is due again, or when it is stuck and has had its time.
    if (progress === 'fresh' || (progress === 'stuck' && began + DUE_AT * maxLag <= now))
      progress = advance(key, maxLag, (began = now))
    if (progress === 'stuck') next = Math.min(next, began + DUE_AT * maxLag)
    rounds.set(key, began)
  }
  // Views that fail count from their last attempt, or the oldest would always come first.
  const deadlineOf = ([key, maxLag]: [string, number]): number =>
    (views.get(key)!.failures?.time ?? views.get(key)!.dataTime ?? 0) + maxLag
  return {
    ready: new Map([...ready].sort((one, other) => deadlineOf(one) - deadlineOf(other))),
    rounds,
    next,
  }
}
