import { performance } from 'node:perf_hooks'
import type { Class } from '../declare/options'
import { messageOf, type PgViewsError } from '../errors/error'
import { warnInBackground } from '../postgres/session/log'
import type { RefreshCall } from './call'
import { refreshViews } from './refresh'
import type { Observer, Tally } from './tally'

/** What asks for refreshes that no caller awaits. */
export interface Automation extends Pick<RefreshCall, 'scope' | 'refreshers' | 'claim'> {
  readonly option: 'refreshOn' | 'maxLag'
  readonly listeners: Observer
}

/** Refreshes views in the background. Whatever goes wrong, in a listener too, goes to the logger. */
export async function refreshAutomatically(
  { option, listeners, ...context }: Automation,
  views: readonly Class[],
): Promise<Tally> {
  const { dataSource, shared, monitor } = context.scope
  const log = (error: unknown): void => warnInBackground(dataSource, `${option}: ${messageOf(error)}`)
  const untold = new Set(views)
  const observer: Observer = {
    refreshed(result) {
      untold.delete(result.view)
      return listeners.refreshed(result).catch(log)
    },
    async failed(failure) {
      untold.delete(failure.view)
      // To stop the schedule is no failure.
      if (monitor?.cancelled) return
      log(failure.error)
      await listeners.failed(failure).catch(log)
    },
  }
  const call = { ...context, references: views, options: { concurrently: true }, isAutomatic: true }
  const tally = await refreshViews({ ...call, calledAt: performance.now() }, observer)
  // The call may have failed as a whole, as it does without a connection.
  for (const { target: view, schema, name } of tally.errors.length > 0 ? shared.declared : []) {
    if (untold.has(view))
      await observer.failed({ view, schema, name, error: tally.errors[0] as PgViewsError })
  }
  return tally
}
