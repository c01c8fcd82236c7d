// What a first fill and a refresh both do around the view's query.
import { readSettings } from '../../postgres/catalog/environment'
import { type Name, named } from '../../postgres/sql/name'
import { setLocally } from '../../postgres/sql/settings'
import type { AdvisoryLock } from '../../sync/operation/advisory-locks'
import { succeeds } from '../../sync/operation/run-steps'
import type { ViewSession } from '../../sync/operation/view-session'
import { resetCapture } from '../parts/capture'
import type { SavedState } from '../parts/state'
import type { PartNames } from '../parts/statements'

/** For whoever empties a view's logs. Releases run side by side in a rolling deploy, so the name must never change. */
export function logLocks({ key }: Name): AdvisoryLock[] {
  return [{ name: `store ${key}` }]
}

/** As `REFRESH` does, this runs a view's query as its owner. It also takes on the settings of the view's build. */
export async function asBuilt<T>(
  session: ViewSession,
  owner: string,
  state: SavedState,
  work: () => Promise<T>,
): Promise<T> {
  const settings: Record<string, string> = {
    ...state.settings,
    jit: 'off',
    row_security: 'on',
    ...(owner !== session.environment.user && { role: owner }),
  }
  const before = await readSettings(session.readPlain, Object.keys(settings))
  const differing = Object.entries(settings).filter(([name, value]) => before[name] !== value)
  await session.execute(setLocally(Object.fromEntries(differing)))
  const result = await work()
  const restored = [...differing.map(([name]) => name), 'row_security']
  await session.execute(setLocally(Object.fromEntries(restored.map((name) => [name, before[name]!]))))
  return result
}

/**
 * Makes sessions compile the triggers and the view's functions anew, after something beneath the view has changed. It
 * passes over a capture that is gone or another role's, which the next recipe then reports as a doubt.
 */
export async function forgetCachedCode(
  session: ViewSession,
  { query }: PartNames,
  { logs }: SavedState,
): Promise<void> {
  // A function's plan is kept though a better match for one of its calls has been created.
  await session.execute('DISCARD PLANS')
  for (const log of logs) await succeeds(session, [resetCapture(named(query.schema, log))])
}
