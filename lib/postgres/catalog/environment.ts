import { text } from '../sql/literal'
import type { Reader } from './reader'

export interface Environment {
  readonly pid: number
  /** When the transaction began. */
  readonly began: string
  readonly version: number
  readonly user: string
  readonly currentSchema: string | null
  readonly deadlockTimeout: number
  /** The connection's own `lock_timeout` in milliseconds; 0 is none. */
  readonly lockTimeout: number
  /** The transaction is REPEATABLE READ or SERIALIZABLE, and so sees the catalogs as they were at its first statement. */
  readonly keepsSnapshot: boolean
  /** Whether the server can notice, during a statement, that its client has gone. */
  readonly checksClients: boolean
  /** The roles that default privileges would let into a new view or function; `null` is PUBLIC. */
  readonly defaultGrantees: readonly (string | null)[]
  /** The settings that a session changes, as it found them. */
  readonly settings: Readonly<Record<(typeof SETTINGS)[number], string>>
}

const SETTINGS = [
  'search_path',
  'role',
  'array_nulls',
  'check_function_bodies',
  'lock_timeout',
  'statement_timeout',
  'idle_in_transaction_session_timeout',
  'client_connection_check_interval',
] as const

/** SQL condition: the transaction is REPEATABLE READ or SERIALIZABLE. */
export const KEEPS_SNAPSHOT = `current_setting('transaction_isolation') NOT LIKE 'read %'`

export async function readEnvironment(read: Reader): Promise<Environment> {
  const [environment] = await read<Environment>(`
    SELECT pg_backend_pid() AS pid, transaction_timestamp() AS began,
      current_setting('server_version_num')::int AS version,
      current_user AS user, current_schema() AS "currentSchema",
      extract(epoch FROM current_setting('deadlock_timeout')::interval) * 1000 AS "deadlockTimeout",
      extract(epoch FROM current_setting('lock_timeout')::interval) * 1000 AS "lockTimeout",
      ${KEEPS_SNAPSHOT} AS "keepsSnapshot",
      version() LIKE '%linux%' AS "checksClients",
      ARRAY(
        SELECT DISTINCT pg_get_userbyid(nullif(grantee, 0))
        FROM pg_default_acl, aclexplode(defaclacl)
        WHERE defaclobjtype IN ('r', 'f') AND pg_get_userbyid(defaclrole) = current_user
      ) AS "defaultGrantees",
      ${settingsAsJson(SETTINGS)} AS settings`)
  return environment!
}

/** The settings that can change a query's rows, as the time zone changes the day of a timestamp. */
export const VALUE_SETTINGS =
  `TimeZone timezone_abbreviations DateStyle IntervalStyle extra_float_digits bytea_output lc_monetary lc_numeric lc_time
  default_text_search_config quote_all_identifiers xmlbinary xmloption array_nulls standard_conforming_strings search_path`.split(
    /\s+/,
  )

/** SQL for a JSON object with the present values of these settings. */
export function settingsAsJson(names: readonly string[] = VALUE_SETTINGS): string {
  return `json_build_object(${names.map((name) => `${text(name)}, current_setting(${text(name)})`).join(', ')})`
}

/** The present values of these settings. */
export async function readSettings(read: Reader, names = VALUE_SETTINGS): Promise<Record<string, string>> {
  const [row] = await read<{ settings: Record<string, string> }>(
    `SELECT ${settingsAsJson(names)} AS settings`,
  )
  return row!.settings
}
