import { readCitusTablesAndViews, type TableOrView } from '../../postgres/catalog/extensions'
import { readViewsFrom } from '../../postgres/catalog/views'
import { sourcesFirst } from '../../postgres/graph'
import { displayKey, keysOf } from '../../postgres/sql/name'
import { inTransaction, type Run } from '../run'

const WRITE = /^\s*(INSERT|UPDATE|DELETE)\b/i

/** Mends the materialized views whose rows an extension has lost, with no error, by taking over their table. */
export class EmptiedViews {
  /** It forgets nothing, since a rollback can bring a relation back. */
  private readonly seen = { oids: new Set<string>(), keys: new Set<string>() }

  constructor(private readonly run: Run) {
    this.remember(run.citusRelations ?? [])
  }

  /**
   * Refreshes the views that were made anew together with a table beneath them, before anything can read them. The extension
   * has just locked and filled them itself. Call it after a statement, and before a commit for the writes that it skips.
   */
  async refill(isInTransaction: boolean, sql = ''): Promise<void> {
    const { run, seen } = this
    if (!run.citusRelations || (isInTransaction && WRITE.test(sql))) return
    const now = await readCitusTablesAndViews(run.read)
    const added = now.filter(({ oid }) => !seen.oids.has(oid))
    const tables = added.filter(({ isView }) => !isView)
    const remade = new Set(keysOf(added.filter(({ isView, key }) => isView && seen.keys.has(key))))
    this.remember(now)
    if (tables.length === 0 || remade.size === 0) return

    const work = (): Promise<void> =>
      run.session(async (session) => {
        const above = sourcesFirst(await readViewsFrom(session.read, tables), ({ reads }) => reads)
        for (const { key, mayAct } of above.filter(({ key, populated }) => populated && remade.has(key))) {
          const view = `${displayKey(key)}, whose rows an extension has lost`
          session.announce(`refreshing ${view}`)
          if (mayAct) await session.execute(`REFRESH MATERIALIZED VIEW ${key}`)
          else session.warn(`Only its owner can REFRESH ${view}.`)
        }
      })
    await (isInTransaction ? work() : inTransaction(run, work))
  }

  private remember(relations: readonly TableOrView[]): void {
    for (const { oid, key } of relations) {
      this.seen.oids.add(oid)
      this.seen.keys.add(key)
    }
  }
}
