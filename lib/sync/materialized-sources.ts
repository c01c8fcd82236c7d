// A materialized view's rows are no newer than those of the materialized views that it was filled from.
import type { PlacedViews } from '../declare/declared-view'
import { type ReadingView, readViewsBeneath } from '../postgres/catalog/beneath'
import type { Reader } from '../postgres/catalog/reader'
import { reachable } from '../postgres/graph'
import { fromKey } from '../postgres/sql/name'

/** Leads from a view to the materialized views that it reads, directly or through plain views, by key. */
export type MaterializedSources = (key: string) => string[]

/**
 * Reads the sources of the views with these keys, and of all beneath them. `dependencies` count as read. The `planned`
 * views are taken as they will be, whatever the database has.
 */
export async function readMaterializedSources(
  { readQuickly, declared }: Pick<PlacedViews, 'declared'> & { readonly readQuickly: Reader },
  keys: readonly string[],
  planned: ReadonlyMap<string, ReadingView> = new Map(),
): Promise<MaterializedSources> {
  const roots = new Set([
    ...keys,
    ...[...planned.values()].flatMap(({ reads }) => reads),
    ...[...declared.values()].flatMap(({ dependencyKeys }) => dependencyKeys),
  ])
  const live = await readViewsBeneath(readQuickly, [...roots].filter((key) => !planned.has(key)).map(fromKey))
  const viewOf = (key: string): ReadingView | undefined => planned.get(key) ?? live.get(key)
  const readsOf = (key: string): string[] => [
    ...(viewOf(key)?.reads ?? []),
    ...(declared.get(key)?.dependencyKeys ?? []),
  ]
  const isMaterialized = (key: string): boolean => Boolean(viewOf(key)?.materialized)
  return (key) =>
    [...reachable(readsOf(key), (source) => (isMaterialized(source) ? [] : readsOf(source)))].filter(
      (source) => source !== key && isMaterialized(source),
    )
}
