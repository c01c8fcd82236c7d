import type { Class } from '../declare/options'
import { messageOf, type PgViewsError } from '../errors/error'
import { warn } from '../postgres/session/log'
import type { Scope } from '../sync/operation/scope'
import { refreshViews } from './refresh'
import type { Refreshers } from './refresher'
import type { RefreshResult } from './results'
import type { Observer } from './tally'

/**
 * Runs one batch of the refreshes that `refreshOn` asks for, and gives those that were done. Nobody awaits it, so
 * whatever goes wrong, in a listener too, goes to the logger.
 */
export async function refreshAfterWrites(
  scope: Scope,
  refreshers: Refreshers,
  views: readonly Class[],
  listeners: Observer,
): Promise<RefreshResult[]> {
  const log = (error: unknown): void => warn(scope.dataSource, `refreshOn: ${messageOf(error)}`)
  const results: RefreshResult[] = []
  const untold = new Set(views)
  const observer: Observer = {
    refreshed(result) {
      untold.delete(result.view)
      results.push(result)
      return listeners.refreshed(result).catch(log)
    },
    failed(failure) {
      untold.delete(failure.view)
      log(failure.error)
      return listeners.failed(failure).catch(log)
    },
  }
  try {
    await refreshViews(
      { scope, refreshers, references: views, options: { concurrently: true }, lenient: true },
      observer,
    )
  } catch (error) {
    for (const { target, schema, name } of scope.shared.declared) {
      if (untold.has(target))
        await observer.failed({ view: target, schema, name, error: error as PgViewsError })
    }
  }
  return results
}
