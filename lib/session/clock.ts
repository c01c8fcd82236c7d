// A test's fake timers replace the global ones, and some also those of node:timers. These are taken at import, so that
// a refresh or a wait for a lock still ends.
import { performance } from 'node:perf_hooks'
import timers from 'node:timers/promises'

export const sleep = timers.setTimeout

/** Milliseconds, for durations. */
export const elapsed = performance.now.bind(performance)
