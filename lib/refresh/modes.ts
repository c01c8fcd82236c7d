// Which views of a call are refreshed by a swap, and which cannot be refreshed in the mode that it asks for.
import type { PlacedView } from '../declare/declared-view'
import type { PgViewsError } from '../errors/error'
import type { Reader } from '../postgres/catalog/reader'
import { type Concurrency, readConcurrency } from '../postgres/catalog/shapes'
import type { KnownViews } from '../sync/plan/request'
import type { RefreshCall } from './call'
import { refreshFault } from './faults'

export interface Modes {
  readonly swapped: ReadonlySet<PlacedView>
  readonly faults: ReadonlyMap<PlacedView, PgViewsError>
}

/** The mode in which no reader waits for an ordinary view, as its class chooses or else as the database allows. */
export function automaticMode(
  { refreshMode }: PlacedView,
  { indexed, mayUseTemp }: Concurrency,
): 'concurrently' | 'swap' {
  return refreshMode ?? (indexed && mayUseTemp ? 'concurrently' : 'swap')
}

export async function readModes(
  read: Reader,
  { live }: KnownViews,
  views: readonly PlacedView[],
  { options, refreshers, isAutomatic, claim }: RefreshCall,
): Promise<Modes> {
  const ordinary = views.filter(({ key }) => !refreshers.of(live.get(key)!).ignoresMode)
  const swapped = new Set(options.swap ? ordinary : [])
  const faults = new Map<PlacedView, PgViewsError>()
  const found = await readConcurrency(read, options.concurrently ? ordinary : [])
  for (const view of ordinary.filter(({ key }) => found.has(key))) {
    const concurrency = found.get(view.key)!
    const lack = !concurrency.indexed ? 'NO_UNIQUE_INDEX' : !concurrency.mayUseTemp && 'PERMISSION_DENIED'
    // A migration has left the view ordinary until the next sync, and its class need not give it a unique index.
    const awaitsSync = refreshers.declaredBy(view).ignoresMode
    // `refreshOn` asks for a unique index, or for a `refreshMode` that says to do without.
    const mayChoose = isAutomatic && (claim || view.refreshMode || concurrency.indexed)
    if (mayChoose ? automaticMode(view, concurrency) === 'swap' : awaitsSync && lack) swapped.add(view)
    else if (lack) faults.set(view, refreshFault(lack, view))
  }
  return { swapped, faults }
}
