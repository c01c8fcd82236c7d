import type { DataSource } from 'typeorm'
import type { Class } from '../declare/options'
import { declaredViews } from '../declare/registry'
import { messageOf, type PgViewsError } from '../errors/error'
import { warn } from '../postgres/session/log'
import type { Listeners } from '../typeorm/events'
import { type Observer, refreshViews } from './refresh'
import type { RefreshResult } from './results'

/** One batch of automatic refreshes. Nobody awaits it, so whatever goes wrong, in a listener too, goes to the logger. Gives those that were done. */
export async function refreshAfterWrites(
  dataSource: DataSource,
  views: readonly Class[],
  listeners: Listeners,
): Promise<RefreshResult[]> {
  const log = (error: unknown): void => warn(dataSource, `refreshOn: ${messageOf(error)}`)
  const results: RefreshResult[] = []
  const untold = new Set(views)
  const observer: Observer = {
    refreshed(result) {
      untold.delete(result.view)
      results.push(result)
      return listeners.emit('viewRefreshed', result).catch(log)
    },
    failed(failure) {
      untold.delete(failure.view)
      log(failure.error)
      return listeners.emit('refreshFailed', failure).catch(log)
    },
  }
  try {
    await refreshViews({ dataSource }, views, { concurrently: true }, observer, { lenient: true })
  } catch (error) {
    for (const { target, schema, name } of declaredViews(dataSource)) {
      if (untold.has(target))
        await observer.failed({ view: target, schema, name, error: error as PgViewsError })
    }
  }
  return results
}
