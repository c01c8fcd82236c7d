import { setTimeout as sleep } from 'node:timers/promises'

/** Waits until `condition` gives something truthy, and gives that. */
export async function until<T>(condition: () => T | Promise<T>) {
  for (let tries = 0; tries < 2000; tries++) {
    const value = await condition()
    if (value) return value
    // Past the first tries it is mostly a process that has to start, and needs the CPU.
    await sleep(tries < 20 ? 10 : 25)
  }
  throw new Error(`Never came true: ${condition}`)
}
