// A request that has written may ask for a refresh, so hundreds may ask at once. They must not each hold a connection.
import { performance } from 'node:perf_hooks'
import type { DeclaredView, ViewSelection } from '../declare/declared-view'
import { display } from '../postgres/sql/name'
import type { RefreshOptions } from './options'
import type { RefreshResult } from './results'

/** A run's right to use a connection. Of the runs that were asked the same, one has it at a time. */
export interface Turn {
  /** Resolves once the run has it. */
  take(): Promise<void>
  /** Passes it on. A run does that before it calls listeners, which may ask for the next run, and await it. */
  pass(): void
}

/** What the callers of one run share. `calledAt` is when the last of them called. */
type Run = (turn: Turn, calledAt: number) => Promise<RefreshResult[]>

/** Waits until earlier runs have `passed` the turn on, and sees to it that none keeps it for a lost connection. */
type AwaitRuns = (passed: Promise<void>) => Promise<void>

/** The runs that were asked the same. */
interface Line {
  /** Resolves once all who have asked for the turn have passed it on. */
  passed: Promise<void>
  /** The run that has not begun, and so may still be joined. */
  next?: { readonly results: Promise<RefreshResult[]>; calledAt: number }
  runs: number
}

/** The same text for calls that ask the same, or nothing for a call whose views are not plainly declared. */
export function requestKey(
  declared: readonly DeclaredView[],
  references: ViewSelection,
  options: RefreshOptions,
): string | undefined {
  const idOf = (reference: unknown): number | string | undefined => {
    const spells = (view: DeclaredView): boolean =>
      [view.target, view.target.name, view.name, display(view)].includes(reference as string)
    const [view, another] = declared.filter(spells)
    if (view && !another) return declared.indexOf(view)
    return typeof reference === 'string' ? reference : undefined
  }
  const ids = references === undefined ? null : [references].flat().map(idOf)
  const given = Object.entries(options).filter(([, value]) => value !== undefined && value !== false)
  return ids?.includes(undefined) ? undefined : JSON.stringify([ids?.sort(), given.sort()])
}

function turnIn(line: Line, awaitRuns: AwaitRuns): Turn {
  let held: { readonly taken: Promise<void>; pass(): void } | undefined
  return {
    take() {
      if (held) return held.taken
      const taken = line.runs > 1 ? awaitRuns(line.passed) : line.passed
      line.passed = new Promise((resolve) => (held = { taken, pass: () => resolve(taken) }))
      return taken
    },
    pass() {
      held?.pass()
      held = undefined
    },
  }
}

/** Lets calls that ask the same share a run. That run begins after each of them, so it sees what they have committed. */
export class SharedRuns {
  private readonly lines = new Map<string, Line>()

  constructor(private readonly awaitRuns: AwaitRuns) {}

  async join(key: string, { maxAge }: RefreshOptions, run: Run): Promise<RefreshResult[]> {
    const line = this.lines.get(key) ?? { passed: Promise.resolve(), runs: 0 }
    this.lines.set(key, line)
    const hasJoined = line.next !== undefined
    line.next ??= { results: this.runInTurn(key, line, run), calledAt: 0 }
    line.next.calledAt = performance.now()
    const results = await line.next.results
    // Had it waited for the view's lock, such a caller would have found the view young enough.
    return results.map(({ view, schema, name, durationMs, ...how }) =>
      hasJoined && maxAge
        ? { view, schema, name, mode: 'skipped', durationMs }
        : { view, schema, name, ...how, durationMs },
    )
  }

  private async runInTurn(key: string, line: Line, run: Run): Promise<RefreshResult[]> {
    const turn = turnIn(line, this.awaitRuns)
    line.runs++
    await turn.take()
    const { calledAt } = line.next!
    line.next = undefined
    try {
      return await run(turn, calledAt)
    } finally {
      turn.pass()
      if (--line.runs === 0) this.lines.delete(key)
    }
  }
}
