// What a first fill and a refresh both do around the view's query.
import { performance } from 'node:perf_hooks'
import type { QueryResult } from 'pg'
import { type NamedView, titleOf, viewError } from '../../declare/view-errors'
import { readSettings, VALUE_SETTINGS } from '../../postgres/catalog/environment'
import type { Reader } from '../../postgres/catalog/reader'
import { sleep } from '../../postgres/session/clock'
import { isLockFailure } from '../../postgres/session/server-errors'
import { text } from '../../postgres/sql/literal'
import { type Name, named } from '../../postgres/sql/name'
import { lockTimeoutSetting, setLocally } from '../../postgres/sql/settings'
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
export async function checkOwner(session: ViewSession, view: NamedView, owner: string): Promise<void> {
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

export type Settings = Readonly<Record<string, string>>

/** The present values of all settings that `AsBuilt` changes. */
export function readPresentSettings(read: Reader): Promise<Settings> {
  return readSettings(read, [...VALUE_SETTINGS, 'jit', 'row_security', 'role'])
}

const TAKE_BACK = ['ROLLBACK TO pgviews_as_built', 'RELEASE pgviews_as_built']

/** As `REFRESH` does, this runs a view's query as its owner. It also takes on the settings of the view's build. */
export class AsBuilt {
  /** The settings of the build that differ from the present ones. */
  private readonly differing: Settings

  constructor(
    private readonly session: ViewSession,
    owner: string,
    state: SavedState,
    private readonly present: Settings,
  ) {
    const role = owner === session.environment.user ? {} : { role: owner }
    const wanted = Object.entries({ ...state.settings, jit: 'off', row_security: 'on', ...role })
    this.differing = Object.fromEntries(wanted.filter(([name, value]) => (present[name] ?? value) !== value))
  }

  async during<T>(work: () => Promise<T>): Promise<T> {
    await this.session.execute(setLocally(this.differing))
    const result = await work()
    this.session.outbox.add([setLocally(this.presentOf(this.differing))])
    return result
  }

  /**
   * Runs statements in one round trip, and gives their results. Those for `afterwards` run as the session's own role.
   *
   * It waits only briefly for each lock, and then begins again. After a long wait PostgreSQL might find a deadlock with
   * someone who truncates two of the view's tables, and end that writer.
   */
  async send(
    statements: readonly string[],
    { settings = {}, afterwards = [] }: { settings?: Settings; afterwards?: readonly string[] } = {},
  ): Promise<QueryResult[]> {
    const { session } = this
    const { lockTimeout, environment } = session
    const deadline = performance.now() + lockTimeout
    const brief = Math.min(lockTimeout, environment.deadlockTimeout / 4)
    const changed = { ...this.differing, ...settings }
    const rest = [
      ...statements,
      setLocally({ ...this.presentOf(changed), ...lockTimeoutSetting(lockTimeout) }),
      ...afterwards,
    ]
    for (;;) {
      session.outbox.add([
        'SAVEPOINT pgviews_as_built',
        setLocally({ ...changed, ...lockTimeoutSetting(brief) }),
      ])
      // The server splits a message into tokens before it runs any of it.
      if ('standard_conforming_strings' in changed) await session.flush()
      try {
        return (await session.execute(rest.join(';\n'))).slice(0, statements.length)
      } catch (error) {
        await session.execute(TAKE_BACK.join(';')).catch(() => Promise.reject(error))
        if (!isLockFailure(error) || performance.now() >= deadline) throw error
        await sleep(brief / 5)
      }
    }
  }

  /** Undoes the last `send`, and lets go of its locks. */
  takeBack(): void {
    this.session.outbox.add(TAKE_BACK)
  }

  private presentOf(settings: Settings): Settings {
    return Object.fromEntries(Object.keys(settings).map((name) => [name, this.present[name]!]))
  }
}

/**
 * Makes sessions compile the triggers and the view's functions anew, after something beneath the view has changed. It
 * passes over a capture that is gone or another role's, which the next recipe then reports as a doubt.
 */
export async function forgetCachedCode(
  session: ViewSession,
  { query }: PartNames,
  { logs, clock }: SavedState,
): Promise<void> {
  // A function's plan is kept though a better match for one of its calls has been created.
  await session.execute('DISCARD PLANS')
  for (const log of logs.filter((name) => name !== clock))
    await succeeds(session, [resetCapture(named(query.schema, log))])
}
