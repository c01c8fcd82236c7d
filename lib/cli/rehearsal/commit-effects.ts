// What a COMMIT does besides making changes last, and releasing a savepoint does not.
import { keyOfName } from '../../postgres/catalog/fragments'
import type { Reader } from '../../postgres/catalog/reader'
import { text } from '../../postgres/sql/literal'
import { keysOf } from '../../postgres/sql/name'
import { setLocally } from '../../postgres/sql/settings'

export const ALL_IMMEDIATE = /^\s*SET\s+CONSTRAINTS\s+ALL\s+IMMEDIATE\s*;?\s*$/i

/**
 * The statements that fire all deferred constraints, and those that defer again the ones that start out so. They go by
 * name, since ALL would outlast its savepoint, and hold for the constraints that later migrations create.
 */
export async function constraintStatements(read: Reader): Promise<{ fire: string[]; defer: string[] }> {
  const constraints = await read<{ key: string; deferred: boolean }>(`
    SELECT ${keyOfName('nspname', 'conname')} AS key, bool_and(condeferred) AS deferred
    FROM pg_constraint JOIN pg_namespace n ON n.oid = connamespace
    WHERE has_schema_privilege(n.oid, 'USAGE') AND NOT pg_is_other_temp_schema(n.oid)
      AND conname IN (SELECT conname FROM pg_constraint WHERE condeferrable)
    GROUP BY 1 HAVING bool_or(condeferrable)`)
  const set = (among: typeof constraints, mode: string): string[] =>
    among.length > 0 ? [`SET CONSTRAINTS ${keysOf(among).join(', ')} ${mode}`] : []
  const deferred = constraints.filter((constraint) => constraint.deferred)
  return { fire: set(constraints, 'IMMEDIATE'), defer: set(deferred, 'DEFERRED') }
}

const SET_LOCALLY =
  /\bSET\s+LOCAL\s+([\w.]+)|\bset_config\('([\w.]+)',\s*(?:E?'(?:[^']|'')*'|[\w$]+),\s*true\)/gi

/** The settings that a transaction has set for itself alone, with their values from before. */
export class LocalSettings {
  private readonly before = new Map<string, string | null>()

  constructor(private readonly read: Reader) {}

  /** Call before SQL is sent. */
  async watch(sql: string): Promise<void> {
    for (const [, byStatement, byFunction] of sql.matchAll(SET_LOCALLY)) {
      const name = (byStatement ?? byFunction)!.toLowerCase()
      if (this.before.has(name)) continue
      const [row] = await this.read<{ value: string | null }>(
        `SELECT current_setting(${text(name)}, true) AS value`,
      )
      this.before.set(name, row!.value ?? (name.includes('.') ? '' : null))
    }
  }

  /** The statements that take the settings back. They come in reverse, since a role may have been needed to set others. */
  end(): string[] {
    const settings = [...this.before].reverse()
    this.before.clear()
    return settings.flatMap(([name, value]) => (value === null ? [] : setLocally({ [name]: value })))
  }
}
