import { expect } from 'chai'
import fc from 'fast-check'
import { decideDue } from '../../../lib/refresh/schedule/due'

const numRuns = Number(process.env.PGVIEWS_DUE_RUNS ?? 100)
const seed = Number(process.env.PGVIEWS_DUE_SEED ?? 1)
const MINUTE = 60_000

/** A view's timing whose data is from `time`. */
const at = (time, more = {}) => ({ dataTime: time, refreshedAt: time, isEmpty: false, ...more })

function decide(now, views, sources = {}, rounds = new Map()) {
  const due = decideDue({
    now,
    views: new Map(Object.entries(views)),
    sourcesOf: (key) => sources[key] ?? [],
    rounds,
  })
  return { ...due, ready: [...due.ready.keys()] }
}

/**
 * Plays a schedule with a job for each view, on a clock of its own, and gives each view's worst lag and its number of
 * attempts. A view is `{ sources, takes, maxLag, failsUntil }`, and its sources are positions in the list.
 */
function simulate(graph, until) {
  const views = Object.fromEntries(graph.map(({ maxLag }, key) => [key, at(0, { maxLag })]))
  const sources = graph.map((view) => view.sources.map(String))
  const [worst, attempts, running] = [graph.map(() => 0), graph.map(() => 0), new Map()]
  let rounds
  for (let now = 0; now < until;) {
    graph.forEach((_, key) => (worst[key] = Math.max(worst[key], now - views[key].dataTime)))
    for (const [key, { ends, outcome }] of running) {
      if (ends > now) continue
      running.delete(key)
      const failures = { count: (views[key].failures?.count ?? 0) + 1, time: now }
      Object.assign(
        views[key],
        now < graph[key].failsUntil ? { failures } : { ...outcome, failures: undefined },
      )
    }
    const due = decide(now, views, sources, rounds)
    rounds = due.rounds
    for (const key of due.ready.filter((ready) => !running.has(ready))) {
      const dataTime = Math.min(now, ...sources[key].map((source) => views[source].dataTime))
      running.set(key, { ends: now + graph[key].takes, outcome: { dataTime, refreshedAt: now } })
      attempts[key]++
    }
    const next = Math.min(due.next, ...Array.from(running.values(), ({ ends }) => ends))
    expect(next, 'the next event').to.be.above(now)
    now = next
  }
  return { worst, attempts, views }
}

/** Up to seven views, whose refreshes together take under a third of the shortest `maxLag`, or else `slower` times that. */
const graphs = (slower = 1) =>
  fc
    .array(
      fc.record({
        reads: fc.array(fc.boolean(), { minLength: 7, maxLength: 7 }),
        share: fc.integer({ min: 1, max: 100 }),
        maxLag: fc.constantFrom(undefined, MINUTE, 1.5 * MINUTE, 7 * MINUTE),
      }),
      { minLength: 1, maxLength: 7 },
    )
    .map((drawn) => {
      const shares = drawn.reduce((sum, { share }) => sum + share, 0)
      return drawn.map(({ reads, share, maxLag }, position) => ({
        sources: reads.flatMap((isRead, source) => (isRead && source < position ? source : [])),
        takes: Math.floor((slower * 0.33 * MINUTE * share) / shares),
        maxLag: position === drawn.length - 1 ? MINUTE : maxLag,
      }))
    })

describe('the decision of what is due', () => {
  const maxLag = MINUTE

  it('takes a view at 60% of its maxLag, an empty one at once, and the most urgent first', () => {
    const views = { idle: at(0), later: at(0, { maxLag }), sooner: at(-1, { maxLag }) }
    expect(decide(35_998, views)).to.deep.include({ ready: [], next: 35_999 })
    expect(decide(36_000, views).ready).to.deep.equal(['sooner', 'later'])
    expect(decide(1, { empty: at(null, { maxLag, isEmpty: true }) }).ready).to.deep.equal(['empty'])
  })

  it('takes a source first, unless it is young enough', () => {
    const ready = (time) =>
      decide(36_000, { top: at(0, { maxLag }), low: at(time) }, { top: ['low', 'table'] }).ready
    expect([ready(null), ready(0), ready(30_000)]).to.deep.equal([['low'], ['low'], ['top']])
  })

  it('doubles the pause after each failure, up to maxLag', () => {
    const pause = (count) =>
      decide(0, { v: at(null, { maxLag, failures: { count, time: 0 } }) }, {}, new Map([['v', maxLag]])).next
    expect([1, 2, 3, 7, 5000].map(pause)).to.deep.equal([1000, 2000, 4000, maxLag, maxLag])
  })

  it('tries first the failing view whose last attempt is longest ago', () => {
    const failing = (dataTime, time) => at(dataTime, { maxLag, failures: { count: 1, time } })
    expect(
      decide(9 * MINUTE, { old: failing(0, 5 * MINUTE), young: failing(MINUTE, 4 * MINUTE) }).ready,
    ).to.deep.equal(['young', 'old'])
  })

  it('leaves a view alone whose source is empty and fails', () => {
    const low = at(null, { isEmpty: true, failures: { count: 1, time: 0 } })
    expect(decide(1, { top: at(null, { maxLag }), low }, { top: ['low'] }).ready).to.deep.equal([])
  })

  it('keeps every view of any graph within its maxLag, with few refreshes', () => {
    const holds = fc.property(graphs(), (graph) => {
      const { worst, attempts } = simulate(graph, 30 * MINUTE)
      graph.forEach((view, key) => expect(worst[key]).to.be.at.most(view.maxLag ?? Infinity))
      expect(attempts.at(-1)).to.be.within(30, 30 / 0.4)
    })
    fc.assert(holds, { numRuns, seed })
  })

  it('starves no view where refreshes are too slow for the promise', () => {
    const holds = fc.property(graphs(12), (graph) => {
      expect(simulate(graph, 60 * MINUTE).worst.at(-1)).to.be.below(15 * MINUTE)
    })
    fc.assert(holds, { numRuns, seed })
  })

  it('goes on at its pace while one view fails, and catches up when that recovers', () => {
    const holds = fc.property(graphs(), fc.nat(), (drawn, choice) => {
      const graph = drawn.map((view, key) => ({
        ...view,
        failsUntil: key === choice % drawn.length ? 20 * MINUTE : 0,
      }))
      expect(simulate(graph, 20 * MINUTE).attempts.at(-1)).to.be.within(14, 20 / 0.4)
      expect(23 * MINUTE - simulate(graph, 23 * MINUTE).views[graph.length - 1].dataTime).to.be.at.most(
        MINUTE,
      )
    })
    fc.assert(holds, { numRuns, seed })
  })
})
