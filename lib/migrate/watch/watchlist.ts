import type { PlacedView } from '../../declare/declared-view'
import { readLeftBehind } from '../../postgres/catalog/records'
import { readViewsNamed, type Relation } from '../../postgres/catalog/relations'
import type { Effects } from '../../postgres/sql/effects'
import { type Name, namesOf, type Reference } from '../../postgres/sql/name'
import { readWatched, type Watched } from '../catalog/obstacles'
import type { Run } from '../run'

interface MissingViews {
  readonly present: Relation[]
  /** The declared views that are not in the database. */
  readonly absent: readonly PlacedView[]
  /** The absent views that an earlier transaction left down. */
  readonly down: readonly Name[]
  readonly standIns: readonly Name[]
}

function anyNamed(relations: readonly Reference[], names: readonly string[]): boolean {
  return relations.some(({ name }) => names.includes(name))
}

/** Knows which tables have views above them and which views are missing, so that a statement on any other costs no round trip. */
export class Watchlist {
  private tables?: Watched
  private views?: MissingViews
  private recorded?: (Name & { standIn: boolean })[]
  /** The digest of all views' rules when it was last compared, and whether that is due again. */
  private rules?: string
  private isDoubted = false

  constructor(private readonly run: Run) {}

  invalidate(): void {
    this.tables = this.views = this.recorded = undefined
  }

  /** Call at a commit. Others may change views before the next transaction. */
  doubt(): void {
    this.isDoubted = true
  }

  ran({ reshapes, renamesColumnTo, cascades, adopts, links = [] }: Effects): void {
    const { used = [], underPlainViews = [] } = this.tables ?? {}
    if (renamesColumnTo) for (const { columns } of used) columns.push(renamesColumnTo)
    else if (reshapes || cascades) this.tables = this.views = undefined
    if (anyNamed(links, underPlainViews) || (adopts && anyNamed(links, namesOf(used))))
      this.tables = undefined
  }

  async missingViews(): Promise<MissingViews> {
    const { read, managed, defaultSchema } = this.run
    if (this.isDoubted && managed.size > 0) await this.settleDoubt()
    if (this.views) return this.views
    const present = await readViewsNamed(read, [...managed.values()])
    this.recorded ??= managed.size > 0 ? await readLeftBehind(read, defaultSchema!) : []
    return (this.views = {
      present: [...present.values()],
      absent: [...managed.values()].filter(({ key }) => !present.has(key)),
      down: this.recorded.filter(({ key }) => managed.has(key) && !present.has(key)),
      standIns: this.recorded.filter(({ key, standIn }) => standIn && present.has(key)),
    })
  }

  /** Whether a view can stop the statement, be dropped by it, follow it to a new name, or be of another kind than it says. */
  async isRisky(statement: Effects): Promise<boolean> {
    const { columns = [], locks = [], targets = [], droppedTables, droppedConstraints = [] } = statement
    if (statement.drops || statement.cascades || statement.rename) return true
    if (locks.length + targets.length === 0) return false
    const { used, plainViews, holdsWholeRows } = await this.watched()
    const [mayBeStopped, meant] = [
      droppedTables || droppedConstraints.length > 0,
      used.filter(({ name }) => anyNamed(locks, [name])),
    ]
    return (
      anyNamed(targets, plainViews) ||
      (mayBeStopped && meant.length > 0) ||
      columns.some(
        ({ column, change }) =>
          holdsWholeRows || (change !== 'add' && meant.some((table) => table.columns.includes(column))),
      )
    )
  }

  /** Whether readers of a plain view may have to wait for the statement. The transaction has some tables closed already. */
  async holdsUpReaders(statement: Effects, isClosed: (table: Reference) => boolean): Promise<boolean> {
    const { locks = [], columns = [], droppedConstraints } = statement
    if (locks.length === 0) return false
    const { underPlainViews, linked } = await this.watched()
    // Of the forms of ALTER TABLE, only these close another table than their own.
    const mayUnlink = droppedConstraints?.length !== 0 || columns.some(({ change }) => change !== 'add')
    const open = locks.filter((table) => !isClosed(table))
    return anyNamed(open, underPlainViews) || (mayUnlink && anyNamed(locks, linked))
  }

  private async watched(): Promise<Watched> {
    if (this.isDoubted) await this.settleDoubt()
    return (this.tables ??= await readWatched(this.run.read))
  }

  private async settleDoubt(): Promise<void> {
    const [row] = await this.run.read<{ sum: string }>('SELECT sum(xmin::text::bigint)::text FROM pg_rewrite')
    if (row!.sum !== this.rules) this.invalidate()
    this.rules = row!.sum
    this.isDoubted = false
  }
}
