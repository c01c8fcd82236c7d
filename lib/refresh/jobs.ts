import { findViews, type PlacedView, type ViewSelection } from '../declare/declared-view'
import type { PgViewsError } from '../errors/error'
import { reachable, readersAmong, reversed, sourcesFirst } from '../postgres/graph'
import { keysOf } from '../postgres/sql/name'
import { type KnownViews, sourceEdges } from '../sync/plan/request'
import { refreshFault } from './faults'
import type { RefreshOptions } from './options'
import { ordinaryRefresher } from './ordinary'
import type { Refresher, Refreshers } from './refresher'

/** One transaction's worth of refreshing. */
export interface RefreshJob {
  /** One view; or, for a swap, all that share something above them. */
  readonly views: readonly PlacedView[]
  readonly refresher: Refresher
  readonly swap: boolean
  /** The keys of all views that it changes. */
  readonly touches: readonly string[]
  /** The keys of the materialized views that the job refreshes, and of all views beneath those. */
  readonly sources: ReadonlySet<string>
}

/** The materialized views that a call means, sources first, and the named views that cannot be refreshed. */
export function selectViews(
  graph: KnownViews,
  references: ViewSelection,
  { withSources, withDependents }: RefreshOptions,
): { views: PlacedView[]; faults: Map<PlacedView, PgViewsError> } {
  const { declared, live } = graph
  const all = [...declared.values()]
  const isMaterialized = (view: PlacedView): boolean => (live.get(view.key) ?? view).materialized
  const named = references === undefined ? all.filter(isMaterialized) : findViews(references, all)
  const below = sourceEdges(graph)
  const above = reversed(live.keys(), below)
  const chosen = new Set<string>()
  const faults = new Map<PlacedView, PgViewsError>()
  for (const view of named) {
    const keys = [
      view.key,
      ...(withSources ? reachable([view.key], below) : []),
      ...(withDependents ? reachable([view.key], above) : []),
    ]
    const refreshable = keys.filter((key) => declared.has(key) && live.get(key)?.materialized)
    if (!live.has(view.key)) faults.set(view, refreshFault('UNKNOWN_VIEW', view))
    else if (refreshable.length === 0) faults.set(view, refreshFault('NOT_MATERIALIZED', view))
    for (const key of refreshable) chosen.add(key)
  }
  const ordered = sourcesFirst([...live.values()], ({ key }) => below(key))
  return { views: ordered.flatMap(({ key }) => (chosen.has(key) ? declared.get(key)! : [])), faults }
}

/** The job for a call that can mean only one view, if that touches no other. It needs no fresh graph. */
export function loneJob(
  { declared, live }: KnownViews,
  references: ViewSelection,
  refreshers: Refreshers,
): RefreshJob | undefined {
  const all = [...declared.values()]
  const mayBeMeant = (view: PlacedView): unknown => view.materialized || live.get(view.key)?.materialized
  const views = references === undefined ? all.filter(mayBeMeant) : findViews(references, all)
  const refresher = views.length === 1 ? refreshers.declaredBy(views[0]!) : undefined
  return refresher?.ignoresMode
    ? { views, refresher, swap: false, touches: keysOf(views), sources: new Set() }
    : undefined
}

/** Groups views into jobs. A swap rebuilds the materialized views above, so views that share one go together. */
export function jobsFor(
  graph: KnownViews,
  views: readonly PlacedView[],
  refreshers: Refreshers,
  swapped: ReadonlySet<PlacedView>,
): RefreshJob[] {
  const { live } = graph
  const above = readersAmong(live.values())
  const refresherOf = ({ key }: PlacedView): Refresher => refreshers.of(live.get(key)!)
  const touchedBy = (view: PlacedView): string[] =>
    swapped.has(view) ? [...reachable([view.key], above)] : [view.key]
  const touched = new Map(views.map((view) => [view, touchedBy(view)]))
  const rebuilds = (view: PlacedView): string[] =>
    touched.get(view)!.filter((key) => live.get(key)!.materialized)
  const rebuiltBy = reversed<PlacedView | string>(views, (view) => rebuilds(view as PlacedView))
  const partners = (view: PlacedView): PlacedView[] =>
    rebuilds(view).flatMap((key) => [...rebuiltBy(key)] as PlacedView[])

  const placed = new Set<PlacedView>()
  return views.flatMap((view) => {
    if (placed.has(view)) return []
    const group = [...reachable([view], partners)]
    for (const member of group) placed.add(member)
    const touches = [...new Set(group.flatMap((member) => touched.get(member)!))]
    const sources = reachable(group.flatMap(rebuilds), sourceEdges(graph))
    const refresher = group.length === 1 ? refresherOf(view) : ordinaryRefresher
    return { views: group, refresher, swap: group.some((member) => swapped.has(member)), touches, sources }
  })
}

/** Runs each job once those beneath it have ended, up to `limit` at a time. `run` must not reject. */
export async function inOrder(
  jobs: readonly RefreshJob[],
  limit: number,
  run: (job: RefreshJob) => Promise<void>,
): Promise<void> {
  const waiting = new Set(jobs)
  const running = new Map<RefreshJob, Promise<unknown>>()
  const unfinished = new Map(jobs.flatMap((job) => job.views.map(({ key }) => [key, job])))
  const isReady = (job: RefreshJob): boolean =>
    [...job.sources].every((key) => (unfinished.get(key) ?? job) === job)
  while (waiting.size + running.size > 0) {
    // Swaps that `dependencies` tie into a ring are never ready; then the first goes first.
    const next =
      running.size < limit && ([...waiting].find(isReady) ?? (running.size === 0 && [...waiting][0]))
    if (!next) {
      await Promise.race(running.values())
      continue
    }
    waiting.delete(next)
    const ended = (): void => {
      running.delete(next)
      for (const { key } of next.views) unfinished.delete(key)
    }
    running.set(next, run(next).then(ended))
  }
}
