import timers from 'node:timers/promises'

/** Taken at import, before a test's fake timers can replace them, so that a refresh or a wait for a lock still ends. */
export const sleep = timers.setTimeout
export const nextTick = timers.setImmediate

/** Waits for `work`, but no longer than this many milliseconds. It says whether the work has ended. */
export async function waitAtMost(milliseconds: number, work: Promise<unknown>): Promise<boolean> {
  const timer = new AbortController()
  const timeUp = sleep(milliseconds, false, { signal: timer.signal })
  return Promise.race([work.then(() => true), timeUp]).finally(() => timer.abort())
}
