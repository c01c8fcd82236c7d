import type { PlacedView } from '../../declare/declared-view'
import { readLeftBehind } from '../../postgres/catalog/records'
import { readViewsNamed } from '../../postgres/catalog/relations'
import type { Name, Reference } from '../../postgres/sql/name'
import { anyHoldsWholeRows, readWatchedNames } from '../catalog/obstacles'
import type { Run } from '../run'
import type { Statement } from './statement'

interface Tables {
  /** The columns that views use, by the bare name of their table. */
  readonly names: ReadonlyMap<string, readonly string[]>
  readonly wholeRowsAreHeld: boolean
}

interface MissingViews {
  /** The declared views that are not in the database. */
  readonly absent: readonly PlacedView[]
  /** The absent views that an earlier transaction left down. */
  readonly down: readonly Name[]
  readonly standIns: readonly Name[]
}

/** Knows which tables have views above them and which views are missing, so that a statement on any other costs no round trip. */
export class Watchlist {
  private tables?: Tables
  private views?: MissingViews

  constructor(private readonly run: Run) {}

  invalidate(): void {
    this.tables = this.views = undefined
  }

  async missingViews(): Promise<MissingViews> {
    if (this.views) return this.views
    const { read, managed, defaultSchema } = this.run
    const present = await readViewsNamed(read, [...managed.values()])
    const recorded = managed.size > 0 ? await readLeftBehind(read, defaultSchema!) : []
    return (this.views = {
      absent: [...managed.values()].filter(({ key }) => !present.has(key)),
      down: recorded.filter(({ key }) => managed.has(key) && !present.has(key)),
      standIns: recorded.filter(({ key, standIn }) => standIn && present.has(key)),
    })
  }

  /** Whether a view can stop the statement, be dropped by it, or follow it to a new name. */
  async isRisky(statement: Statement): Promise<boolean> {
    const { columns = [], locks = [], droppedTables = [], droppedConstraints = [] } = statement
    if (statement.drops || statement.cascades || statement.rename) return true
    if (locks.length === 0) return false
    const { names, wholeRowsAreHeld } = await this.watched()
    return (
      [...droppedTables, ...(droppedConstraints.length > 0 ? locks : [])].some(({ name }) =>
        names.has(name),
      ) ||
      columns.some(
        ({ table, column, change }) =>
          wholeRowsAreHeld || (change !== 'add' && names.get(table.name)?.includes(column)),
      )
    )
  }

  /** The tables and indexes among these that have views above them. */
  async underViews(relations: readonly Reference[]): Promise<Reference[]> {
    const watched = relations.length > 0 ? await this.watched() : undefined
    return relations.filter(({ name }) => watched!.names.has(name))
  }

  private async watched(): Promise<Tables> {
    const { read } = this.run
    return (this.tables ??= {
      names: await readWatchedNames(read),
      wholeRowsAreHeld: await anyHoldsWholeRows(read),
    })
  }
}
