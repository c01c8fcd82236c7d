import { readWatchedNames } from '../catalog/obstacles'
import { qualified, type Reference } from '../sql/name'
import type { Statement } from '../sql/statement'
import type { Run } from './run'

/** Knows which tables have views above them, so that a statement on any other costs no round trip. */
export class Watchlist {
  private names?: Map<string, string[]>
  private readonly locked = new Set<string>()

  constructor(private readonly run: Run) {}

  /** Views may have come or gone. */
  invalidate(): void {
    this.names = undefined
  }

  /** Locks may have been released as well. */
  reset(): void {
    this.invalidate()
    this.locked.clear()
  }

  /** Whether a view can stop the statement, or fall to it. */
  async isRisky(statement: Statement): Promise<boolean> {
    const {
      drops,
      cascades,
      columns = [],
      locks = [],
      droppedTables = [],
      droppedConstraints = [],
    } = statement
    if (!drops && !cascades && locks.length === 0) return false
    const names = await this.watched()
    if (drops || cascades) return names.size > 0
    return (
      [...droppedTables, ...(droppedConstraints.length > 0 ? locks : [])].some(({ name }) =>
        names.has(name),
      ) ||
      columns.some(({ table, column, change }) => change !== 'add' && names.get(table.name)?.includes(column))
    )
  }

  /** The tables under views that the statement closes to readers, and that are not locked yet. */
  async toLock({ locks = [], droppedConstraints = [] }: Statement): Promise<Reference[]> {
    const open = locks.filter((table) => droppedConstraints.length > 0 || !this.locked.has(qualified(table)))
    const names = open.length > 0 ? await this.watched() : undefined
    return open.filter(({ name }) => names!.has(name))
  }

  markLocked(relations: readonly Reference[]): void {
    for (const relation of relations) this.locked.add(qualified(relation))
  }

  private async watched(): Promise<Map<string, string[]>> {
    return (this.names ??= await readWatchedNames(this.run.read))
  }
}
