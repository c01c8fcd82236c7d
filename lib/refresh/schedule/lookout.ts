// One instance's view of what is due, from one look at the database to the next.
import { performance } from 'node:perf_hooks'
import type { Reader } from '../../postgres/catalog/reader'
import { type MaterializedSources, readMaterializedSources } from '../../sync/materialized-sources'
import { refreshLocks, tryAdvisoryLocks } from '../../sync/operation/advisory-locks'
import type { Scope } from '../../sync/operation/scope'
import { type Freshness, readFreshness, type ViewFreshness } from '../freshness'
import { decideDue, dueTime, type Timing } from './due'
import { lacksIn } from './lacks'
import { Unrecorded } from './unrecorded'

/** For this long the graph of views is taken to be as it was read. */
const GRAPH_MS = 1000
/** The pause between two looks while a sync or a migration keeps all refreshes out. */
const KEPT_OUT_MS = 200

/** A view that is ready for a refresh. */
export interface Choice {
  readonly stored: ViewFreshness
  readonly failures: number
  /** The shortest `maxLag` that it is refreshed for. */
  readonly maxLag: number
  /** The server's time at the look, and the `dataTime` that the view will have at the least. */
  readonly now: number
  readonly dataTime: number | null
}

export interface Look {
  /** The most urgent comes first. */
  readonly choices: readonly Choice[]
  /** When there may be more, by `performance.now()`. */
  readonly nextAt: number
  /** What keeps the schedule from its work. */
  readonly lacks: readonly string[]
}

export class Lookout {
  readonly unrecorded = new Unrecorded()
  private lacked?: Freshness['lacks']
  private rounds: ReadonlyMap<string, number> = new Map()
  private graph?: { readonly sourcesOf: MaterializedSources; readonly readAt: number }

  constructor(private readonly scope: Scope) {}

  /** With nothing due, it sends one query. `read` must be outside a transaction. */
  async look(read: Reader): Promise<Look> {
    const freshness = await readFreshness(read, this.scope.dataSource, this.scope.shared.declared)
    const [{ now }, readAt] = [freshness, performance.now()]
    // What was missing has been given, so the next refreshes can be recorded, and they are due.
    if (this.lacked && !freshness.lacks) this.unrecorded.clear()
    this.lacked = freshness.lacks
    const stored = new Map(freshness.views.filter(({ exists }) => exists).map((one) => [one.view.key, one]))
    const views = new Map<string, Timing>()
    for (const [key, one] of stored) views.set(key, this.unrecorded.complete(one))
    const lacks = lacksIn(
      freshness,
      [...stored.values()].some((one) => this.unrecorded.hasLeftNoTrace(one)),
    )

    const due = [...stored].flatMap(([key, { view }]) => (dueTime(views.get(key)!) <= now ? view : []))
    if (due.length > 0 && !(await tryAdvisoryLocks(read, refreshLocks(due, []))))
      return { choices: [], nextAt: readAt + KEPT_OUT_MS, lacks }
    const sourcesOf = due.length > 0 ? await this.readGraph(read, freshness) : () => []
    const { ready, rounds, next } = decideDue({ now, views, sourcesOf, rounds: this.rounds })
    this.rounds = rounds
    const choices = Array.from(ready, ([key, maxLag]) => {
      const times = sourcesOf(key).map((source) => (views.has(source) ? views.get(source)!.dataTime : now))
      const dataTime = times.every((time) => time !== null) ? Math.min(now, ...times) : null
      return {
        stored: stored.get(key)!,
        failures: views.get(key)!.failures?.count ?? 0,
        maxLag,
        now,
        dataTime,
      }
    })
    return { choices, nextAt: readAt + next - now, lacks }
  }

  private async readGraph(readQuickly: Reader, { views, declared }: Freshness): Promise<MaterializedSources> {
    if (!this.graph || performance.now() - this.graph.readAt > GRAPH_MS) {
      const keys = views.flatMap(({ view }) => (view.maxLag ? view.key : []))
      const sourcesOf = await readMaterializedSources({ readQuickly, declared }, keys)
      this.graph = { sourcesOf, readAt: performance.now() }
    }
    return this.graph.sourcesOf
  }
}
