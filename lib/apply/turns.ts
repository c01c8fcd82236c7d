import { createHash } from 'node:crypto'
import { lockTimeoutSetting, type Session, setLocally } from './session'

/**
 * Advisory locks, by which this package's operations take turns. They are always taken in this order.
 * Releases run side by side in a rolling deploy, so these names must never change.
 */
export const TURN = {
  /** Held by a sync or a clear, and by a migration that touches views. */
  sync: 'sync',
  /** Shared by refreshes; a sync with work to do has it alone. */
  refreshes: 'refreshes',
  view: (key: string) => `view ${key}`,
  metadata: 'metadata',
}

function lockId(turn: string): string {
  return `'${createHash('sha256').update(`pgviews-typeorm ${turn}`).digest().readBigInt64BE()}'::bigint`
}

/** Waits however long it takes: whoever has the turn is doing work that this one would do too. */
export async function awaitTurns(
  session: Session,
  turns: readonly string[],
  mode: 'alone' | 'shared' = 'alone',
): Promise<void> {
  const lock = mode === 'shared' ? 'pg_advisory_xact_lock_shared' : 'pg_advisory_xact_lock'
  const { statement_timeout } = session.environment.settings
  session.announce('waiting for another sync or refresh')
  await session.execute(
    [
      setLocally({ lock_timeout: '0', statement_timeout: '0' }),
      ...turns.map((turn) => `SELECT ${lock}(${lockId(turn)})`),
      setLocally({ ...lockTimeoutSetting(session.lockTimeout), statement_timeout }),
    ].join(';\n'),
  )
  session.announce('reading the catalogs')
}

export async function tryTurn(session: Session, turn: string): Promise<boolean> {
  const [row] = await session.readPlain<{ had: boolean }>(
    `SELECT pg_try_advisory_xact_lock(${lockId(turn)}) AS had`,
  )
  return row!.had
}
