import { readLocalTables } from '../../postgres/catalog/extensions'
import { readViewsFrom } from '../../postgres/catalog/views'
import { displayKey, keysOf } from '../../postgres/sql/name'
import { inTransaction, type Run } from '../run'

/** Finds the materialized views whose rows an extension has lost by taking over their table, with no error. */
export class EmptiedViews {
  private readonly knownTables: Set<string>

  constructor(private readonly run: Run) {
    this.knownTables = new Set(run.localTables)
  }

  /** Marks them as not populated, so that nobody reads their wrong rows, and a sync fills the declared ones. It gives their keys. */
  async withdraw(isInTransaction: boolean): Promise<string[]> {
    const { run, knownTables } = this
    const taken = (await readLocalTables(run.read)).filter(({ oid }) => !knownTables.has(oid))
    if (taken.length === 0) return []
    for (const { oid } of taken) knownTables.add(oid)
    const work = (): Promise<string[]> =>
      run.session(async (session) => {
        const above = await readViewsFrom(session.read, taken)
        const keys = keysOf(
          above.filter(({ materialized, populated, mayAct }) => materialized && populated && mayAct),
        )
        for (const key of keys) await session.execute(`REFRESH MATERIALIZED VIEW ${key} WITH NO DATA`)
        const problem = `An extension took over a table, and lost the rows of ${keys.map(displayKey).join(', ')}.`
        if (keys.length > 0)
          session.warn(`${problem} Declared views are built after the commit. REFRESH any other yourself.`)
        return keys
      })
    return isInTransaction ? work() : inTransaction(run, work)
  }
}
