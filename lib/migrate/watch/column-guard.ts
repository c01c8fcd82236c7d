import { isBitStringColumn } from '../../bits/column'
import { PgViewsError } from '../../errors/error'
import type { LiveView } from '../../postgres/catalog/views'
import { withSavepoint } from '../../postgres/session/savepoint'
import { sqlState } from '../../postgres/session/server-errors'
import { display, identifier, named } from '../../postgres/sql/name'
import { wordOf } from '../../postgres/sql/words'
import {
  type ColumnId,
  type NamedColumn,
  readColumnsBeside,
  readColumnsNamed,
  readColumnsUsedBy,
  type TableColumn,
  type UsedColumn,
} from '../catalog/columns'
import type { Run } from '../run'
import type { AnalyzedStatement } from './analyzer'
import { typeOfAddedColumn } from './effects'

/** A column that holds values. */
interface Holding extends TableColumn {
  /** The highest column number in its table; a higher one is a column added since. */
  readonly lastNumber: number
}

/** The columns that a statement may drop. */
export interface AtRisk {
  readonly holding: readonly Holding[]
  /** The columns of the views that it may drop too. */
  readonly exposed: readonly UsedColumn[]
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
 * by accident; once the view has stepped aside, this stops it on purpose. So does NOT NULL, unless the
 * column has a default, which this package gives to each `BitStringColumn`.
 */
export class ColumnGuard {
  private watched: ColumnId[] = []
  private dropped: Holding[] = []
  /** While TypeORM's `changeColumn` runs, the name and the type that the column is to get. */
  changingTo?: { readonly name: string; readonly type: string }
  private readonly bitColumns: readonly NamedColumn[]

  constructor(private readonly run: Run) {
    const { dataSource, defaultSchema, options } = run
    const tables = dataSource.entityMetadatas.filter(({ tableType }) => tableType !== 'view')
    this.bitColumns = (options.allowColumnRecreate || defaultSchema === null ? [] : tables).flatMap(
      ({ schema, tableName, columns }) =>
        columns.filter(isBitStringColumn).map(({ databaseName }) => ({
          ...named(schema ?? defaultSchema!, tableName),
          column: databaseName,
        })),
    )
  }

  /** Starts guarding the columns that these views use. Call it before they step aside. */
  async watch(views: readonly LiveView[]): Promise<void> {
    this.watched.push(...(await this.usedBy(views)))
  }

  get hasDropped(): boolean {
    return this.dropped.length > 0
  }

  /** Refuses to commit the drop of a mapped column while migrations remain, since one may add it again, empty. */
  checkBeforeMoreMigrations(): void {
    for (const gone of this.dropped) this.refuseIfMapped(gone, 'dropped in a transaction of its own')
  }

  /** Forgets the drops that a rollback to a savepoint has undone. */
  forgetUndoneDrops(): Promise<void> {
    return this.check({ holding: [], exposed: [] }, [], true)
  }

  transactionEnded(): void {
    this.dropped = []
  }

  /** Whether the statement needs watching though no view is in its way. */
  concerns({ columns = [] }: AnalyzedStatement): boolean {
    return columns.some(
      ({ change, table }) =>
        change !== 'retype' &&
        (this.watched.length > 0 || this.bitColumns.some(({ name }) => name === table.name)),
    )
  }

  /** The guarded columns with values that the statement may drop, by themselves or together with these views. */
  async atRisk(statement: AnalyzedStatement, views: readonly LiveView[]): Promise<AtRisk> {
    const { columns = [], mayRunDdl, drops, dynamic } = statement
    const named = columns.filter(({ change }) => change === 'drop').map(({ column }) => column)
    const exposed = await this.usedBy(views)
    if (!(mayRunDdl && drops) && named.length === 0) return { holding: [], exposed }

    const isNamed = ({ column }: TableColumn): boolean =>
      mayRunDdl ? statement.words.has(wordOf(column)) : named.includes(column)
    const renamed = this.bitColumns.flatMap((bits) =>
      bits.column === this.changingTo?.name ? named.map((column) => ({ ...bits, column })) : [],
    )
    const guarded = [
      ...this.watched,
      ...(await readColumnsNamed(this.run.read, [...this.bitColumns, ...renamed])),
    ]
    const all = await readColumnsBeside(this.run.read, [...guarded, ...exposed])
    const holding: Holding[] = []
    for (const column of all) {
      const isAmong = (ids: readonly ColumnId[]): boolean => ids.some((id) => sameColumn(id, column))
      const mayGo = isNamed(column) ? isAmong(guarded) || isAmong(exposed) : dynamic && isAmong(guarded)
      if (!mayGo || !(await this.holdsValues(column))) continue
      const numbers = all.filter(({ table }) => table === column.table).map(({ number }) => number)
      holding.push({ ...column, lastNumber: Math.max(...numbers) })
    }
    return { holding, exposed }
  }

  /** Throws if the statement has lost values. `fallen` are the OIDs of the views that it dropped. */
  async check(
    { holding: atRisk, exposed }: AtRisk,
    fallen: readonly string[],
    isMigrationsTransaction: boolean,
  ): Promise<void> {
    this.watched.push(...exposed.filter(({ view }) => fallen.includes(view)))
    const candidates = [...this.dropped, ...atRisk]
    if (candidates.length === 0) return
    const now = await readColumnsBeside(this.run.read, candidates)
    const dropped = candidates.filter((column) => !now.some((other) => sameColumn(column, other)))
    for (const gone of dropped) {
      // A column that was there before, and has been renamed into its place, may well have its values.
      const again = now.find(
        ({ table, column, number }) =>
          table === gone.table && column === gone.column && number > gone.lastNumber,
      )
      if (again) throw wouldLoseData(gone, 'dropped and added again', again.type)
      if (this.changingTo && atRisk.includes(gone))
        throw wouldLoseData(gone, 'dropped by changeColumn()', this.changingTo.type)
      if (!isMigrationsTransaction) this.refuseIfMapped(gone, 'dropped outside a transaction')
    }
    this.dropped = dropped.filter(
      (gone) => !now.some(({ table, column }) => table === gone.table && column === gone.column),
    )
  }

  /** Turns a NOT NULL violation from adding a dropped column again into the error about the lost values. */
  explain({ sql, columns = [] }: AnalyzedStatement, error: unknown): unknown {
    const gone = this.dropped.find(({ name, column }) =>
      columns.some((added) => added.change === 'add' && added.table.name === name && added.column === column),
    )
    if (!gone || sqlState(error) !== '23502') return error
    return wouldLoseData(gone, 'dropped and added again', typeOfAddedColumn(sql, gone.column), error)
  }

  private async usedBy(views: readonly LiveView[]): Promise<UsedColumn[]> {
    return this.run.options.allowColumnRecreate ? [] : readColumnsUsedBy(this.run.read, views)
  }

  /** Whether a column holds any value. Rows that this role may not see count as values. */
  private holdsValues({ key, column }: TableColumn): Promise<boolean> {
    const { client, read } = this.run
    const look = async (): Promise<boolean> => {
      await client.query({ text: 'SET LOCAL row_security = off' })
      const rows = await read(`SELECT FROM ${key} WHERE ${identifier(column)} IS DISTINCT FROM NULL LIMIT 1`)
      return rows.length > 0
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
