import { text } from './literal'

/** SQL that changes settings for the rest of the transaction only, so that nothing outlives it behind a pooler. */
export function setLocally(settings: Readonly<Record<string, string>>): string {
  const calls = Object.entries(settings).map(
    ([name, value]) => `pg_catalog.set_config(${text(name)}, ${text(value)}, true)`,
  )
  return `SELECT ${calls.join(', ')}`
}

const MAX_SETTING = 2 ** 31 - 1

/** The setting for a `lock_timeout`. It is at least 1, since PostgreSQL reads 0 as "wait for ever". */
export function lockTimeoutSetting(milliseconds: number): { lock_timeout: string } {
  return { lock_timeout: String(Math.min(MAX_SETTING, Math.max(1, Math.round(milliseconds)))) }
}

/** Makes the server end a client that falls silent for 5 s while it holds locks that others need. */
export const STALL_LIMIT = { idle_in_transaction_session_timeout: '5000' }
