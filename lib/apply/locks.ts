import { setTimeout as sleep } from 'node:timers/promises'
import { isAwaitedByHolder, readBlockers } from '../catalog/blockers'
import type { LiveView } from '../catalog/views'
import { kindOf } from '../plan/statements'
import { topDown } from '../plan/steps'
import { labelOf } from '../plan/subject'
import { display, type Name } from '../sql/name'
import { isLockFailure, lockTimeoutError } from './failures'
import { lockTimeoutSetting, type Session, setLocally } from './session'

const FIRST_ATTEMPT_MS = 50
/** How long a holder may wait for this session before it is clear that it will never let go. */
const STANDOFF_MS = 2000

export interface Locks {
  readonly views: readonly LiveView[]
  /** Locked after the views, as their readers do. */
  readonly tables?: readonly Name[]
  /** Milliseconds to keep trying; by default the session's `lockTimeout`. */
  readonly patience?: number
}

/**
 * LOCK TABLE refuses materialized views and spreads from a view to its tables. Resetting a parameter
 * that no view can have takes the same lock and changes nothing.
 * The statements share `budget`: each may wait only for what the earlier ones left.
 */
function lockStatements({ views, tables = [] }: Locks, budget: number): string {
  const remaining = `SELECT set_config('lock_timeout',
    greatest(1, ${budget} - extract(epoch FROM clock_timestamp() - statement_timestamp()) * 1000)::int::text, true)`
  return [
    ...topDown(views).map((view) => `ALTER ${kindOf(view)} ${view.key} RESET (buffering)`),
    ...tables.map(({ key }) => `LOCK TABLE ${key}`),
  ]
    .flatMap((statement) => [remaining, statement])
    .concat(setLocally(lockTimeoutSetting(Math.min(budget, FIRST_ATTEMPT_MS))))
    .join(';\n')
}

/**
 * Runs `work` with exclusive locks, taken in short attempts. A failed attempt lets go of everything,
 * so readers queue behind it only briefly, and never for as long as `deadlock_timeout`: that is when
 * PostgreSQL would look for a deadlock, and end the reader.
 */
export async function underLocks<T>(session: Session, locks: Locks, work: () => Promise<T>): Promise<T> {
  const { views, tables = [], patience = session.lockTimeout } = locks
  const relations = [...views, ...tables]
  const [first] = relations
  if (!first) return work()

  const { pid, deadlockTimeout } = session.environment
  const doing = `locking ${display(first)}${relations.length > 1 ? ` and ${relations.length - 1} more` : ''}`
  const started = Date.now()
  let lastAttempt = started
  let failure: unknown
  for (;;) {
    session.announce(doing, relations)
    // Attempts grow longer, or readers that always overlap would keep them out for good.
    const budget = Math.ceil(
      Math.min(FIRST_ATTEMPT_MS + (Date.now() - started) / 40, deadlockTimeout / 2, 500),
    )
    if (!(await isAwaitedByHolder(session.readPlain, relations, pid))) {
      try {
        return await session.attempt(async () => {
          await session.execute(lockStatements(locks, budget))
          const result = await work()
          await session.execute(setLocally(lockTimeoutSetting(session.lockTimeout)))
          return result
        })
      } catch (error) {
        if (!isLockFailure(error)) throw error
        failure = error
        lastAttempt = Date.now()
      }
    }

    const left = started + patience - Date.now()
    if (left <= 0 || Date.now() - lastAttempt > STANDOFF_MS + 3 * budget) {
      const view = labelOf({ ...first, declared: session.declared.get(first.key) })
      const holders = await readBlockers(session.readPlain, relations)
      throw lockTimeoutError(
        doing,
        holders.length > 0 ? holders : await readBlockers(session.readPlain, []),
        failure,
        view,
      )
    }
    await sleep(Math.min(left, budget * (1 + 2 * Math.random())))
  }
}
