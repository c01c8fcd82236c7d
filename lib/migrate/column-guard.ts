import { sqlState } from '../apply/failures'
import { withSavepoint } from '../apply/savepoint'
import { type ColumnId, readColumnsUsedBy, readTableColumns, type TableColumn } from '../catalog/obstacles'
import type { LiveView } from '../catalog/views'
import { PgViewsError } from '../errors'
import { display, identifier } from '../sql/name'
import { type Statement, typeOfAddedColumn } from '../sql/statement'
import type { Run } from './run'

/** A column that holds values. */
export interface Holding extends TableColumn {
  /** The highest column number in its table; a higher one is a column added since. */
  readonly lastNumber: number
}

function sameColumn(one: ColumnId, other: ColumnId): boolean {
  return one.table === other.table && one.number === other.number
}

function wouldLoseData(column: TableColumn, what: string, type: string, cause?: unknown): PgViewsError {
  const name = identifier(column.column)
  return new PgViewsError('WOULD_LOSE_DATA', {
    column: column.column,
    problem: `${display(column)}.${column.column} holds values, and is ${what}, which would lose them.`,
    nextStep:
      'If that is meant, set allowColumnRecreate in PgViewsSubscriber.configure(). To keep them, write this instead, with a USING clause where the values need converting:',
    excerpt: `  ALTER TABLE ${column.key} ALTER COLUMN ${name} TYPE ${type}`,
    cause,
  })
}

/**
 * TypeORM changes a column's type by dropping it and adding it again. A view on the column stops that
 * by accident; once the view has stepped aside, this stops it on purpose.
 */
export class ColumnGuard {
  private watched: ColumnId[] = []
  private dropped: Holding[] = []
  /** While TypeORM's `changeColumn` runs, the type that the column is to get, perhaps under a new name. */
  changingTo?: string

  constructor(private readonly run: Run) {}

  /** Call before these views go. */
  async watch(views: readonly LiveView[]): Promise<void> {
    if (!this.run.options.allowColumnRecreate)
      this.watched.push(...(await readColumnsUsedBy(this.run.read, views)))
  }

  get hasDropped(): boolean {
    return this.dropped.length > 0
  }

  /** A later migration may add a column again when its drop can no longer be undone. */
  checkBeforeMoreMigrations(): void {
    for (const gone of this.dropped) this.refuseIfMapped(gone, 'dropped in a transaction of its own')
  }

  transactionEnded(): void {
    this.dropped = []
  }

  /** Whether the statement needs watching even with no view lifted: one may have stayed down. */
  concerns({ columns = [], opaque }: Statement): boolean {
    return this.watched.length > 0 && (opaque === true || columns.some(({ change }) => change !== 'retype'))
  }

  /** The watched columns with values that the statement may drop. */
  async atRisk({ columns = [], opaque }: Statement): Promise<Holding[]> {
    const named = columns.filter(({ change }) => change === 'drop').map(({ column }) => column)
    if (this.watched.length === 0 || (!opaque && named.length === 0)) return []
    const all = await this.columnsBeside(this.watched)
    const holding: Holding[] = []
    for (const column of all) {
      const mayGo =
        (opaque || named.includes(column.column)) && this.watched.some((id) => sameColumn(id, column))
      if (!mayGo || !(await this.holdsValues(column))) continue
      const numbers = all.filter(({ table }) => table === column.table).map(({ number }) => number)
      holding.push({ ...column, lastNumber: Math.max(...numbers) })
    }
    return holding
  }

  /** Call after the statement, while it can be undone. Without `undoable`, nothing later can undo it. */
  async check(atRisk: readonly Holding[], undoable: boolean): Promise<void> {
    const candidates = [...this.dropped, ...atRisk]
    if (candidates.length === 0) return
    const now = await this.columnsBeside(candidates)
    const dropped = candidates.filter((column) => !now.some((other) => sameColumn(column, other)))
    for (const gone of dropped) {
      // A column that was there before, and has been renamed into its place, may well have its values.
      const again = now.find(
        ({ table, column, number }) =>
          table === gone.table && column === gone.column && number > gone.lastNumber,
      )
      if (again) throw wouldLoseData(gone, 'dropped and added again', again.type)
      if (this.changingTo && atRisk.includes(gone))
        throw wouldLoseData(gone, 'dropped by changeColumn()', this.changingTo)
      if (!undoable) this.refuseIfMapped(gone, 'dropped outside a transaction')
    }
    this.dropped = dropped
  }

  /** Adding the column again may fail by itself, on NOT NULL. The loss is the better thing to report. */
  explain({ sql, columns = [] }: Statement, error: unknown): unknown {
    const gone = this.dropped.find(({ name, column }) =>
      columns.some((added) => added.change === 'add' && added.table.name === name && added.column === column),
    )
    if (!gone || sqlState(error) !== '23502') return error
    return wouldLoseData(gone, 'dropped and added again', typeOfAddedColumn(sql, gone.column), error)
  }

  private columnsBeside(columns: readonly ColumnId[]): Promise<TableColumn[]> {
    return readTableColumns(this.run.read, [...new Set(columns.map(({ table }) => table))])
  }

  /** Rows that this role may not see count as values. */
  private holdsValues({ key, column }: TableColumn): Promise<boolean> {
    const { client, read } = this.run
    const look = async (): Promise<boolean> => {
      await client.query({ text: 'SET LOCAL row_security = off' })
      return (
        (await read(`SELECT FROM ${key} WHERE ${identifier(column)} IS DISTINCT FROM NULL LIMIT 1`)).length >
        0
      )
    }
    return withSavepoint(client, look, () => false).catch((error: unknown) => {
      if (sqlState(error) === '42501') return true
      throw error
    })
  }

  private refuseIfMapped(gone: TableColumn, how: string): void {
    const { schema, name, column } = gone
    const { entityMetadatas, driver } = this.run.dataSource
    const mapped = entityMetadatas
      .filter((entity) => entity.tableName === name && (entity.schema ?? schema) === schema)
      .flatMap(({ columns }) => columns)
      .find(({ databaseName }) => databaseName === column)
    if (!mapped) return
    const type = driver.normalizeType(mapped) + (mapped.length ? `(${mapped.length})` : '')
    throw wouldLoseData(gone, `${how} while an entity still maps it`, type)
  }
}
