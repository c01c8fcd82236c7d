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
  const untold = new Set(views)
  const observer: Observer = {
    refreshed(result) {
      untold.delete(result.view)
      return listeners.refreshed(result).catch(log)
    },
    failed(failure) {
      untold.delete(failure.view)
      log(failure.error)
      return listeners.failed(failure).catch(log)
    },
  }
  const call = { scope, refreshers, references: views, options: { concurrently: true }, lenient: true }
  const { done, errors } = await refreshViews(call, observer)
  // The call may have failed as a whole, as it does without a connection.
  for (const { target: view, schema, name } of errors.length > 0 ? scope.shared.declared : []) {
    if (untold.has(view)) await observer.failed({ view, schema, name, error: errors[0] as PgViewsError })
  }
  return done
}
