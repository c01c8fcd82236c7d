import { setTimeout as sleep } from 'node:timers/promises'
import { setFlagsFromString } from 'node:v8'
import { runInNewContext } from 'node:vm'

/** What one round measured: a number, or several by name. */
type Sample = number | Readonly<Record<string, number>>

export interface Goal {
  readonly atLeast?: number
  readonly atMost?: number
}

const median = (values: number[]) => [...values].sort((a, b) => a - b)[Math.floor(values.length / 2)]!

function medians(samples: Sample[]): Sample {
  const figures = samples.filter((sample) => typeof sample !== 'number')
  if (figures.length === 0) return median(samples as number[])
  return Object.fromEntries(
    Object.keys(figures[0]!).map((key) => [key, median(figures.map((each) => each[key]!))]),
  )
}

setFlagsFromString('--expose-gc')
/** Spares a contestant the garbage of the one before. */
const collectGarbage: () => void = runInNewContext('gc')

export async function time(work: () => unknown) {
  const started = performance.now()
  await work()
  return performance.now() - started
}

/** The time that `work` takes, and the longest that any of these requests, each sent every 2 ms, waits meanwhile. */
export async function underTraffic(requests: (() => unknown)[], work: () => unknown) {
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
export async function compare<Name extends string, Measured extends Sample>(
  rounds: number,
  contestants: Record<Name, () => Measured | Promise<Measured>>,
) {
  const entrants = (Object.keys(contestants) as Name[]).map((name) => ({ name, samples: [] as Measured[] }))
  for (let round = 0; round < rounds; round++) {
    for (const { name, samples } of round % 2 ? [...entrants].reverse() : entrants) {
      collectGarbage()
      samples.push(await contestants[name]())
    }
  }
  return Object.fromEntries(entrants.map(({ name, samples }) => [name, medians(samples)])) as Record<
    Name,
    Measured
  >
}

export const ms = (value: number) =>
  `${Number(value.toPrecision(3)).toLocaleString('en', { maximumFractionDigits: 6 })} ms`

/** The measures that have missed their goals so far. */
export const misses: string[] = []

/** Prints one row of the Markdown table. */
export function report(
  what: string,
  figures: string,
  value: number,
  { atLeast, atMost }: Goal = {},
  unit = 'x',
) {
  const target = atLeast ? `≥ ${atLeast}${unit}` : atMost ? `≤ ${atMost}${unit}` : ''
  // A value that is not a number meets no goal.
  const isMet = (atLeast === undefined || value >= atLeast) && (atMost === undefined || value <= atMost)
  if (!isMet) misses.push(what)
  console.log(
    `| ${what} | ${figures} | ${Number(value.toPrecision(3))}${unit} | ${target}${isMet ? '' : ' (missed)'} |`,
  )
}

/** Reports how many times `first` the time `second` is, or the other way round, as `what` words it. */
export const reportRatio = (what: string, first: number, second: number, goal?: Goal) =>
  report(what, `${ms(first)} / ${ms(second)}`, first / second, goal)
