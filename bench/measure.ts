import { setTimeout as sleep } from 'node:timers/promises'
import { setFlagsFromString } from 'node:v8'
import { runInNewContext } from 'node:vm'

const median = (values) => [...values].sort((a, b) => a - b)[Math.floor(values.length / 2)]

setFlagsFromString('--expose-gc')
/** Spares a contestant the garbage of the one before. */
const collectGarbage = runInNewContext('gc')

export async function time(work) {
  const started = performance.now()
  await work()
  return performance.now() - started
}

/** The time that `work` takes, and the longest that any of these requests, each sent every 2 ms, waits meanwhile. */
export async function underTraffic(requests, work) {
  let [running, longest] = [true, 0]
  const loops = requests.map(async (request) => {
    while (running) {
      const waited = await time(request)
      longest = Math.max(longest, waited)
      await sleep(2)
    }
  })
  const wall = await time(work)
  running = false
  await Promise.all(loops)
  return { wall, longest }
}

/** Runs each contestant `rounds` times, taking turns so that drift hits all alike, and gives the medians. */
export async function compare(rounds, contestants) {
  const samples = Object.fromEntries(Object.keys(contestants).map((name) => [name, []]))
  for (let round = 0; round < rounds; round++) {
    const order = Object.entries(contestants)
    for (const [name, measure] of round % 2 ? order.reverse() : order) {
      collectGarbage()
      samples[name].push(await measure())
    }
  }
  const summary = (values) =>
    typeof values[0] === 'number'
      ? median(values)
      : Object.fromEntries(
          Object.keys(values[0]).map((key) => [key, median(values.map((value) => value[key]))]),
        )
  return Object.fromEntries(Object.entries(samples).map(([name, values]) => [name, summary(values)]))
}

export const ms = (value) =>
  `${Number(value.toPrecision(3)).toLocaleString('en', { maximumFractionDigits: 6 })} ms`

/** Prints one row of the Markdown table. `goal` is `{ atLeast }` or `{ atMost }`. */
export function report(what, figures, value, goal = {}, unit = 'x') {
  const { atLeast, atMost } = goal
  const target = atLeast ? `≥ ${atLeast}${unit}` : atMost ? `≤ ${atMost}${unit}` : ''
  const missed = value < atLeast || value > atMost ? ' (missed)' : ''
  console.log(`| ${what} | ${figures} | ${Number(value.toPrecision(3))}${unit} | ${target}${missed} |`)
}

/** Reports how many times `first` the time `second` is, or the other way round, as `what` words it. */
export const reportRatio = (what, first, second, goal?) =>
  report(what, `${ms(first)} / ${ms(second)}`, first / second, goal)
