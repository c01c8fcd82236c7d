import timers from 'node:timers/promises'

/** Taken at import, before a test's fake timers can replace them, so that a refresh or a wait for a lock still ends. */
export const sleep = timers.setTimeout
export const nextTick = timers.setImmediate

/** Waits until `work` has settled, or else for this many milliseconds. */
export async function waitAtMost(milliseconds: number, work: Promise<unknown>): Promise<void> {
  const timer = new AbortController()
  await Promise.race([work, sleep(milliseconds, undefined, timer)]).finally(() => timer.abort())
}
