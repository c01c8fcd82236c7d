import { readLocalTables } from '../../postgres/catalog/extensions'
import { readViewsFrom } from '../../postgres/catalog/views'
import { fromKey, keysOf } from '../../postgres/sql/name'
import type { Run } from '../run'

/** Finds the declared materialized views whose rows an extension has lost by taking over their table, with no error. */
export class EmptiedViews {
  private readonly keys = new Set<string>()
  private readonly knownTables: Set<string>

  constructor(private readonly run: Run) {
    this.knownTables = new Set(run.localTables)
  }

  async look(): Promise<void> {
    const { isSequential, read, managed, session } = this.run
    const taken = isSequential
      ? (await readLocalTables(read)).filter(({ oid }) => !this.knownTables.has(oid))
      : []
    if (taken.length === 0) return
    for (const { oid } of taken) this.knownTables.add(oid)
    for (const { key, materialized, populated } of await session((within) =>
      readViewsFrom(within.read, taken),
    ))
      if (materialized && populated && managed.has(key)) this.keys.add(key)
  }

  /**
   * Marks them as not populated, so that nobody reads their wrong rows, and any sync fills them. It gives their keys, but
   * for those that are to be built anyway.
   */
  async withdraw(toBeBuilt: readonly string[] = []): Promise<string[]> {
    await this.look()
    const keys = [...this.keys].filter((key) => !toBeBuilt.includes(key))
    this.keys.clear()
    if (keys.length === 0) return []
    return this.run.session(async (session) => {
      const live = await readViewsFrom(session.read, keys.map(fromKey))
      const found = keysOf(live.filter(({ key, materialized }) => materialized && keys.includes(key)))
      for (const key of found) await session.execute(`REFRESH MATERIALIZED VIEW ${key} WITH NO DATA`)
      return found
    })
  }
}
