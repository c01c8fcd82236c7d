// Fake timers replace the global clock, but not this one.
import { performance } from 'node:perf_hooks'
import { labelOf } from '../../declare/view-errors'
import { type Fault, PgViewsError } from '../../errors/error'
import {
  isAwaitedByHolder,
  isVacuumed,
  readBlockers,
  readExclusiveLocks,
} from '../../postgres/catalog/blockers'
import type { LiveView } from '../../postgres/catalog/views'
import { topDown } from '../../postgres/graph'
import { sleep } from '../../postgres/session/clock'
import { isLockFailure, lockFault } from '../../postgres/session/server-errors'
import { display, type Name } from '../../postgres/sql/name'
import { lockTimeoutSetting, setLocally, STALL_LIMIT } from '../../postgres/sql/settings'
import { liveKindOf } from '../plan/statements'
import type { ViewSession } from './view-session'

const FIRST_ATTEMPT_MS = 50
/** How long a holder may wait for this backend before it is clear that it will never let go. */
const DEADLOCK_MS = 800

/** A holder of the wanted locks waits for this transaction. PostgreSQL does not see that, since each attempt is short. */
export class Deadlock extends PgViewsError {
  constructor(
    fault: Fault,
    /** The OIDs of the views that were wanted, and of all that the transaction holds exclusively. */
    readonly relations: readonly string[],
  ) {
    super('LOCK_TIMEOUT', fault)
  }
}

export interface Locks {
  readonly views: readonly LiveView[]
  /** Tables to lock too. They are locked after the views, which is the order that readers take. */
  readonly tables?: readonly Name[]
  /** Closes the tables to writers only. */
  readonly admitsReaders?: boolean
  /** Leaves the tables' partitions and children open, unless they are listed too. */
  readonly only?: boolean
}

/**
 * LOCK TABLE refuses materialized views, and on a plain view locks its tables too. Resetting `buffering`, which only
 * indexes have, changes nothing and takes ACCESS EXCLUSIVE on the view alone. The statements share `budget`: each may
 * wait only for what the earlier ones left.
 */
function lockStatements({ views, tables = [], admitsReaders, only }: Locks, budget: number): string {
  const remaining = `SELECT set_config('lock_timeout',
    greatest(1, ${budget} - extract(epoch FROM clock_timestamp() - statement_timestamp()) * 1000)::int::text, true)`
  return [
    ...topDown(views).map((view) => `ALTER ${liveKindOf(view)} ${view.key} RESET (buffering)`),
    ...tables.map(
      ({ key }) =>
        `LOCK TABLE ${only ? 'ONLY ' : ''}${key}${admitsReaders ? ' IN SHARE ROW EXCLUSIVE MODE' : ''}`,
    ),
  ]
    .flatMap((statement) => [remaining, statement])
    .concat(setLocally({ ...lockTimeoutSetting(Math.min(budget, FIRST_ATTEMPT_MS)), ...STALL_LIMIT }))
    .join(';\n')
}

/**
 * PostgreSQL cancels an autovacuum only for someone who has waited `deadlock_timeout` for it, which no short
 * attempt does. So this takes autovacuum's own lock, behind which neither readers nor writers queue.
 */
async function displaceAutovacuum(
  session: ViewSession,
  { views, tables = [] }: Locks,
  limit: number,
): Promise<void> {
  const statements = [
    ...views.flatMap(({ materialized, parts, key }) =>
      materialized && !parts ? `ALTER MATERIALIZED VIEW ${key} RESET (deduplicate_items)` : [],
    ),
    ...tables.map(({ key }) => `LOCK TABLE ${key} IN SHARE UPDATE EXCLUSIVE MODE`),
  ]
  if (statements.length === 0) return
  const wait = Math.min(limit, 3 * session.environment.deadlockTimeout)
  await session.savepoint(() => session.executeWithLockTimeout(wait, statements))
}

/** Takes exclusive locks in one short attempt, after any autovacuum has yielded. If that fails, it takes none. */
export async function tryLocks(session: ViewSession, locks: Locks): Promise<void> {
  try {
    if (await isVacuumed(session.readPlain, locks.tables ?? []))
      await displaceAutovacuum(session, locks, session.lockTimeout)
    await session.savepoint(() => session.execute(lockStatements(locks, FIRST_ATTEMPT_MS)))
  } catch (error) {
    if (!isLockFailure(error)) throw error
  }
}

/**
 * Runs `work` with exclusive locks, taken in short attempts. A failed attempt lets go of everything,
 * so readers queue behind it only briefly, and never for as long as `deadlock_timeout`: that is when
 * PostgreSQL would look for a deadlock, and end the reader.
 */
export async function underLocks<T>(session: ViewSession, wanted: Locks, work: () => Promise<T>): Promise<T> {
  const { views } = wanted
  const tables = [...views.flatMap(({ parts }) => parts?.rows ?? []), ...(wanted.tables ?? [])]
  const locks = { ...wanted, tables }
  const relations = [...views, ...tables]
  const [first] = relations
  if (!first) return work()

  const { pid, deadlockTimeout } = session.environment
  const doing = `locking ${display(first)}${relations.length > 1 ? ` and ${relations.length - 1} more` : ''}`
  const started = performance.now()
  const deadline = started + session.lockTimeout
  let lastAttempt = started
  let failure: unknown
  for (;;) {
    session.announce(doing, relations)
    // Attempts grow longer, or readers that always overlap would keep them out for good.
    const budget = Math.ceil(
      Math.min(FIRST_ATTEMPT_MS + (performance.now() - started) / 40, deadlockTimeout / 2, 500),
    )
    if (!(await isAwaitedByHolder(session.readPlain, relations, pid))) {
      try {
        if (failure && (await isVacuumed(session.readPlain, relations)))
          await displaceAutovacuum(session, locks, deadline - performance.now())
        return await session.savepoint(async () => {
          await session.execute(lockStatements(locks, budget))
          const result = await work()
          await session.execute(setLocally(lockTimeoutSetting(session.lockTimeout)))
          return result
        })
      } catch (error) {
        if (!isLockFailure(error)) throw error
        failure = error
        lastAttempt = performance.now()
      }
    }

    const left = deadline - performance.now()
    const deadlock = performance.now() - lastAttempt > DEADLOCK_MS + 3 * budget
    if (left <= 0 || deadlock) {
      const view = labelOf(session.declared.get(first.key) ?? first)
      const fault = { ...lockFault(doing, await readBlockers(session.readPlain, relations), failure), view }
      if (!deadlock) throw new PgViewsError('LOCK_TIMEOUT', fault)
      const nextStep =
        'That holder waits for this transaction in turn. Try again. In a migration, change the column first, ' +
        'before any statement that reads or writes rows, or in a transaction of its own.'
      throw new Deadlock({ ...fault, nextStep }, [
        ...views.map(({ oid }) => oid),
        ...(await readExclusiveLocks(session.readPlain)),
      ])
    }
    await sleep(Math.min(left, budget * (1 + 2 * Math.random())))
  }
}
