import { findViews, type PlacedView, type ViewReference } from '../declare/declared-view'
import { viewError } from '../declare/view-errors'
import type { PgViewsError } from '../errors/error'
import { reachable, readersAmong, reversed, sourcesFirst } from '../postgres/graph'
import type { CurrentState } from '../sync/plan/request'
import type { RefreshOptions } from './options'

/** One transaction's worth of refreshing. */
export interface RefreshJob {
  /** One view; or, for a swap, all that share something above them. */
  readonly views: readonly PlacedView[]
  /** In any mode, an incremental view is refreshed in place and by itself. */
  readonly isIncremental: boolean
  /** The keys of all views that it changes. */
  readonly touches: readonly string[]
  /** The keys of all views beneath it. */
  readonly sources: ReadonlySet<string>
}

type Graph = Pick<CurrentState, 'declared' | 'live'>

export function refreshFault(
  code: 'UNKNOWN_VIEW' | 'NOT_MATERIALIZED' | 'NO_UNIQUE_INDEX' | 'PERMISSION_DENIED',
  view: PlacedView,
): PgViewsError {
  const [problem, nextStep] = {
    UNKNOWN_VIEW: [
      'is not in the database',
      view.source === undefined ? 'Run the migration that creates it.' : 'Run a sync first.',
    ],
    NOT_MATERIALIZED: [
      'is a plain view, with nothing to refresh',
      'Name a materialized view, or reach one with withSources or withDependents (--with-sources, --with-dependents).',
    ],
    PERMISSION_DENIED: [
      'has an owner without the TEMP right on the database, which a concurrent refresh needs',
      'Grant that, or refresh with swap.',
    ],
    NO_UNIQUE_INDEX: [
      'has no unique index on plain columns and all rows, which a concurrent refresh needs',
      'Declare concurrentIndex and sync, or refresh with swap.',
    ],
  }[code]
  return viewError(code, view, `${problem}`, nextStep!)
}

function sourceEdges({ declared, live }: Graph): (key: string) => string[] {
  return (key) => [...(live.get(key)?.reads ?? []), ...(declared.get(key)?.dependencyKeys ?? [])]
}

/** The materialized views that a call means, sources first, and the named views that cannot be refreshed. */
export function selectViews(
  graph: Graph,
  references: ViewReference | readonly ViewReference[] | undefined,
  { withSources, withDependents }: RefreshOptions,
): { views: PlacedView[]; faults: Map<PlacedView, PgViewsError> } {
  const { declared, live } = graph
  const all = [...declared.values()]
  const named =
    references === undefined
      ? all.filter((view) => (live.get(view.key) ?? view).materialized)
      : findViews(references, all)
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

/** The job for a call that means one incremental view and no other. That needs no graph, which would take longer to read than the refresh. */
export function loneJob(
  declared: Graph['declared'],
  references: ViewReference | readonly ViewReference[] | undefined,
  { withSources, withDependents }: RefreshOptions,
): RefreshJob | undefined {
  const all = [...declared.values()]
  if (!all.some(({ incremental }) => incremental)) return undefined
  const [view, other] =
    references === undefined ? all.filter(({ materialized }) => materialized) : findViews(references, all)
  if (!view?.incremental || other || withSources || withDependents) return undefined
  return { views: [view], isIncremental: true, touches: [view.key], sources: new Set() }
}

/**
 * A swap rebuilds the materialized views above its own, so views with one of those in common go
 * together; apart, it would be built twice.
 */
export function jobsFor(graph: Graph, views: readonly PlacedView[], swap: boolean): RefreshJob[] {
  const { live } = graph
  const above = readersAmong(live.values())
  const isIncremental = ({ key }: PlacedView): boolean => live.get(key)!.parts !== undefined
  const touched = new Map(
    views.map((view) => [
      view,
      swap && !isIncremental(view) ? [...reachable([view.key], above)] : [view.key],
    ]),
  )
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
    const rebuilt = group.flatMap(rebuilds)
    return {
      views: group,
      isIncremental: group.length === 1 && isIncremental(view),
      touches,
      sources: reachable(rebuilt, sourceEdges(graph)),
    }
  })
}
