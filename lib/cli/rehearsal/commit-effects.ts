// What a COMMIT does besides making changes last, and releasing a savepoint does not.
import { keyOfName } from '../../postgres/catalog/fragments'
import type { Reader } from '../../postgres/catalog/reader'
import { text } from '../../postgres/sql/literal'
import { setLocally } from '../../postgres/sql/settings'

/** The statements that fire all deferred constraints, and then defer again those that start out so. */
export async function constraintStatements(read: Reader): Promise<string[]> {
  // They go by name, since ALL would hold for the constraints that later migrations create too.
  const constraints = await read<{ key: string; deferred: boolean }>(`
    SELECT ${keyOfName('nspname', 'conname')} AS key, bool_and(condeferred) AS deferred
    FROM pg_constraint JOIN pg_namespace n ON n.oid = connamespace
    WHERE has_schema_privilege(n.oid, 'USAGE') AND NOT pg_is_other_temp_schema(n.oid)
      AND conname IN (SELECT conname FROM pg_constraint WHERE condeferrable)
    GROUP BY 1 HAVING bool_or(condeferrable)`)
  const modes = { IMMEDIATE: constraints, DEFERRED: constraints.filter(({ deferred }) => deferred) }
  return Object.entries(modes).flatMap(([mode, among]) =>
    among.length > 0 ? `SET CONSTRAINTS ${among.map(({ key }) => key).join(', ')} ${mode}` : [],
  )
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
