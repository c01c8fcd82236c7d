import timers from 'node:timers/promises'

/** Taken at import, before a test's fake timers can replace them, so that a refresh or a wait for a lock still ends. */
export const sleep = timers.setTimeout
export const nextTick = timers.setImmediate
