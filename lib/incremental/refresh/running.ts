// What a first fill and a refresh both do around the view's query.
import { type NamedView, titleOf, viewError } from '../../declare/view-errors'
import { readSettings } from '../../postgres/catalog/environment'
import { text } from '../../postgres/sql/literal'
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

/**
 * Checks that the login may become the view's owner. Unlike under `REFRESH`, a function that the query calls can then
 * return to the login's own role, so a superuser is warned, once for each owner.
 */
async function checkOwner(session: ViewSession, view: NamedView, owner: string): Promise<void> {
  const { checkedOwners } = session.shared
  if (checkedOwners.has(owner)) return
  const maySet = session.environment.version >= 160000 ? 'SET' : 'MEMBER'
  const [found] = await session.readPlain<{ mayBecome: boolean; gains: boolean }>(`
    SELECT pg_has_role(login.oid, owner.oid, '${maySet}') AS "mayBecome", login.rolsuper AND NOT owner.rolsuper AS gains
    FROM pg_roles login, pg_roles owner WHERE login.rolname = session_user AND owner.rolname = ${text(owner)}`)
  if (!found!.mayBecome) {
    const problem = `is incremental, so its query runs as its owner ${owner}, which this role cannot become`
    const nextStep =
      'Connect as that role, or give the view to this one with ALTER VIEW … OWNER TO, and sync.'
    throw viewError('PERMISSION_DENIED', view, problem, nextStep)
  }
  checkedOwners.add(owner)
  const risk = `A function of ${owner} in the query of ${titleOf(view)} could act as this superuser, since the view is incremental`
  if (found!.gains)
    session.warn(`${risk}. Unless you trust that role, connect as ${owner} to refresh the view.`)
}

/** As `REFRESH` does, this runs a view's query as its owner. It also takes on the settings of the view's build. */
export async function asBuilt<T>(
  session: ViewSession,
  view: NamedView,
  owner: string,
  state: SavedState,
  work: () => Promise<T>,
): Promise<T> {
  await checkOwner(session, view, owner)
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
