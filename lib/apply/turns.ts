import { createHash } from 'node:crypto'
import type { Reader } from '../catalog/reader'
import { lockTimeoutSetting, type Session, setLocally } from './session'

/**
 * Advisory locks, by which this package's operations take turns. They are always taken in this order.
 * Releases run side by side in a rolling deploy, so these names must never change.
 */
export const TURN = {
  /** Held by a sync or a clear, and by a migration from its first change to the schema. */
  sync: 'sync',
  /** Shared by refreshes; a sync with work to do has it alone, and so has a migration. */
  refreshes: 'refreshes',
  view: (key: string) => `view ${key}`,
  metadata: 'metadata',
}

function lockId(turn: string): string {
  return `'${createHash('sha256').update(`pgviews-typeorm ${turn}`).digest().readBigInt64BE()}'::bigint`
}

/** By default it waits however long it takes: whoever has the turn is doing work that this one would do too. */
export async function awaitTurns(
  session: Session,
  turns: readonly string[],
  { shared = false, limit = 0 } = {},
): Promise<void> {
  const lock = shared ? 'pg_advisory_xact_lock_shared' : 'pg_advisory_xact_lock'
  const { statement_timeout } = session.environment.settings
  session.announce('waiting for another sync or refresh')
  await session.execute(
    [
      setLocally({ lock_timeout: String(limit), statement_timeout: '0' }),
      ...turns.map((turn) => `SELECT ${lock}(${lockId(turn)})`),
      setLocally({ ...lockTimeoutSetting(session.lockTimeout), statement_timeout }),
    ].join(';\n'),
  )
  session.announce('reading the catalogs')
}

/** Takes these turns if they are free, as far as the first that is not. */
export async function tryTurns(read: Reader, turns: readonly string[]): Promise<boolean> {
  const tries = turns.map((turn) => `WHEN NOT pg_try_advisory_xact_lock(${lockId(turn)}) THEN false`)
  const [row] = await read<{ had: boolean }>(`SELECT CASE ${tries.join(' ')} ELSE true END AS had`)
  return row!.had
}
