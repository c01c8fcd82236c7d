import { readCitusTablesAndViews } from '../../postgres/catalog/extensions'
import { readViewsFrom } from '../../postgres/catalog/views'
import { sourcesFirst } from '../../postgres/graph'
import { displayKey, keysOf } from '../../postgres/sql/name'
import { inTransaction, type Run } from '../run'

const WRITE = /^\s*(INSERT|UPDATE|DELETE)\b/i

/** Mends the materialized views whose rows an extension has lost, with no error, by taking over their table. */
export class EmptiedViews {
  /** It forgets no OID, since a rollback can bring a relation back. */
  private readonly known: Set<string>

  constructor(private readonly run: Run) {
    this.known = new Set(run.citusRelations)
  }

  /**
   * Refreshes the views that were made together with a table beneath them, before anything can read them. The extension
   * has just locked and filled them itself. Call it after a statement, and before a commit for the writes that it skips.
   */
  async refill(isInTransaction: boolean, sql = ''): Promise<void> {
    const { run, known } = this
    if (!run.citusRelations || WRITE.test(sql)) return
    const added = (await readCitusTablesAndViews(run.read)).filter(({ oid }) => !known.has(oid))
    for (const { oid } of added) known.add(oid)
    const tables = added.filter(({ isView }) => !isView)
    const made = new Set(keysOf(added.filter(({ isView }) => isView)))
    if (tables.length === 0 || made.size === 0) return

    const work = (): Promise<void> =>
      run.session(async (session) => {
        const above = sourcesFirst(await readViewsFrom(session.read, tables), ({ reads }) => reads)
        for (const { key, mayAct } of above.filter(({ key, populated }) => populated && made.has(key))) {
          if (mayAct) await session.execute(`REFRESH MATERIALIZED VIEW ${key}`)
          else
            session.warn(`An extension has lost the rows of ${displayKey(key)}. Have its owner REFRESH it.`)
        }
      })
    await (isInTransaction ? work() : inTransaction(run, work))
  }
}
