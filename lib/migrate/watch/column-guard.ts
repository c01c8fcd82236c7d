import { isBitStringColumn } from '../../bits/column'
import type { LiveView } from '../../postgres/catalog/views'
import { withSavepoint } from '../../postgres/session/savepoint'
import { isDenied, sqlState } from '../../postgres/session/server-errors'
import { typeOfAddedColumn } from '../../postgres/sql/effects'
import { identifier, named, truncated } from '../../postgres/sql/name'
import { wordOf } from '../../postgres/sql/words'
import type { ViewSession } from '../../sync/operation/view-session'
import {
  type ColumnId,
  type NamedColumn,
  readColumnsBeside,
  readColumnsNamed,
  readColumnsUsedBy,
  readLastNumberAtDrop,
  sameColumn,
  type TableColumn,
  type UsedColumn,
} from '../catalog/columns'
import type { Run } from '../run'
import type { AnalyzedStatement } from './analyzer'
import { lostByRename, lostByRetype } from './column-errors'
import { keepColumns } from './kept-columns'
import { explainRename, mappedColumns, refuseRenames } from './renames'

const NOT_NULL_VIOLATION = '23502'

/** A guarded column, as it was before the statement that may drop it. */
interface Guarded extends TableColumn {
  readonly holdsValues: boolean
  /** The highest column number in its table; a higher one is a column added since. */
  readonly lastNumber: number
  /** The keys of the views that used it. */
  readonly readers: readonly string[]
  /** Once the migration that dropped it has ended: the columns that may be its new name, and the last that was looked at. */
  readonly added?: { readonly numbers: readonly number[]; readonly upTo: number }
}

/** The columns that a statement may drop. */
export interface AtRisk {
  readonly guarded: readonly Guarded[]
  /** The columns of the views that it may drop too. */
  readonly exposed: readonly UsedColumn[]
}

/**
 * TypeORM changes a column's type, and often its name, by dropping it and adding it again. A view on the column stops
 * that by accident; once the view has stepped aside, this stops it on purpose. So does NOT NULL, unless the
 * column has a default, which this package gives to each `BitStringColumn`.
 */
export class ColumnGuard {
  /** The columns that lifted views used. */
  watched: readonly UsedColumn[]
  /** The guarded columns that the open transaction has dropped, and whose names no column has now. */
  private dropped: Guarded[] = []
  /** The columns that were renamed into the places of dropped ones, and so are no new names for others. */
  private successors: ColumnId[] = []
  /** Whether `pgviews_metadata` has guarded columns, from this run or an earlier one. */
  areKept: boolean
  /** While TypeORM's `changeColumn` runs, the name and the type that the column is to get. */
  changingTo?: { readonly name: string; readonly type: string }
  private readonly bitColumns: readonly NamedColumn[]

  constructor(private readonly run: Run) {
    const { dataSource, defaultSchema, options, keptColumns } = run
    this.watched = options.allowColumnRecreate ? [] : keptColumns
    this.areKept = keptColumns.length > 0
    const tables = dataSource.entityMetadatas.filter(({ tableType }) => tableType !== 'view')
    this.bitColumns = (options.allowColumnRecreate || defaultSchema === null ? [] : tables).flatMap(
      ({ schema, tableName, columns }) =>
        columns.filter(isBitStringColumn).map(({ databaseName }) => ({
          ...named(schema ?? defaultSchema!, truncated(tableName)),
          column: truncated(databaseName),
        })),
    )
  }

  /** Starts guarding the columns that these views use. Call it before they step aside. */
  async watch(views: readonly LiveView[]): Promise<void> {
    this.add(await this.usedBy(views))
  }

  /** Call at a commit that more migrations follow. */
  async keep(session: ViewSession): Promise<void> {
    if (this.watched.length === 0) return
    await keepColumns(session, this.watched)
    this.areKept = true
  }

  /** Forgets the drops that a rollback to a savepoint has undone. */
  forgetUndoneDrops(): Promise<void> {
    return this.check({ guarded: [], exposed: [] }, [])
  }

  transactionEnded(): void {
    this.dropped = []
    this.successors = []
  }

  /** Whether the statement needs watching though no view is in its way. */
  concerns({ columns = [] }: AnalyzedStatement): boolean {
    return columns.some(
      ({ change, table }) =>
        change !== 'retype' &&
        (this.watched.length > 0 || this.bitColumns.some(({ name }) => name === table.name)),
    )
  }

  /** The guarded columns that the statement may drop, by themselves or together with these views. */
  async atRisk(statement: AnalyzedStatement, views: readonly LiveView[]): Promise<AtRisk> {
    const { columns = [], mayRunDdl, drops, dynamic } = statement
    const named = columns.filter(({ change }) => change === 'drop').map(({ column }) => column)
    const exposed = await this.usedBy(views)
    if (!(mayRunDdl && drops) && named.length === 0) return { guarded: [], exposed }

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
    const found: Guarded[] = []
    for (const column of all) {
      const isAmong = (ids: readonly ColumnId[]): boolean => ids.some((id) => sameColumn(id, column))
      const mayGo = isNamed(column) ? isAmong(guarded) || isAmong(exposed) : dynamic && isAmong(guarded)
      if (!mayGo) continue
      const numbers = all.filter(({ table }) => table === column.table).map(({ number }) => number)
      const readers = [...this.watched, ...exposed]
        .filter((id) => sameColumn(id, column))
        .map(({ view }) => view)
      found.push({
        ...column,
        readers,
        holdsValues: await this.holdsValues(column),
        lastNumber: Math.max(...numbers),
      })
    }
    return { guarded: found, exposed }
  }

  /** Throws if the statement has lost values. `fallen` are the keys of the views that it dropped. */
  async check({ guarded, exposed }: AtRisk, fallen: readonly string[]): Promise<void> {
    const { read } = this.run
    this.add(exposed.filter(({ view }) => fallen.includes(view)))
    const now = await readColumnsBeside(read, [...this.dropped, ...guarded])
    const isGone = (column: ColumnId): boolean => !now.some((other) => sameColumn(column, other))
    const dropped = this.dropped.filter(isGone)
    for (const gone of guarded.filter(isGone)) {
      if (this.changingTo && gone.holdsValues)
        throw lostByRetype(gone, 'dropped by changeColumn()', this.changingTo.type)
      dropped.push({ ...gone, lastNumber: await readLastNumberAtDrop(read, gone, gone.lastNumber) })
    }
    this.dropped = dropped.filter((gone) => {
      const again = now.find(({ table, column }) => table === gone.table && column === gone.column)
      // A column that was there before, and has been renamed into its place, may well have its values.
      if (again && again.number <= gone.lastNumber) this.successors.push(again)
      else if (again && gone.holdsValues) throw lostByRetype(gone, 'dropped and added again', again.type)
      return !again
    })
  }

  /** Notes which columns the migration that has just ended has added after its drops. The commit judges them. */
  async migrationEnded(): Promise<void> {
    if (this.lost.length === 0) return
    await this.forgetUndoneDrops()
    const all = await readColumnsBeside(this.run.read, this.lost)
    this.dropped = this.lost.map((gone) => {
      const now = all.filter(({ table }) => table === gone.table).map(({ number }) => number)
      const { numbers = [], upTo = gone.lastNumber } = gone.added ?? {}
      const kept = numbers.filter((number) => now.includes(number))
      // An earlier migration's new column may be renamed in the same way again.
      const fresh = !gone.added || kept.length < numbers.length ? now.filter((number) => number > upTo) : []
      return { ...gone, added: { numbers: [...kept, ...fresh], upTo: Math.max(upTo, ...now) } }
    })
  }

  /** Refuses to commit a rename, or a drop whose add may be yet to come: in its own migration, or `withMore` in a later one. */
  async checkCommit({ withMore }: { withMore: boolean }): Promise<void> {
    const { run } = this
    const midway = this.lost.filter(({ added }) => !added)
    if (midway.length > 0) await this.migrationEnded()
    const now = await readColumnsBeside(run.read, this.lost)
    const isAddedAfter = ({ table, added }: Guarded, column: ColumnId): boolean =>
      column.table === table &&
      added!.numbers.includes(column.number) &&
      !this.successors.some((other) => sameColumn(column, other))
    const suspects = this.lost.map((gone) => ({
      gone,
      readers: gone.readers,
      added: now.filter((column) => isAddedAfter(gone, column)),
    }))
    await refuseRenames(run, suspects)

    for (const gone of this.lost) {
      const isMidway = midway.some((other) => sameColumn(gone, other))
      const lacking = mappedColumns(run, gone).filter(
        ({ column }) => !now.some((other) => other.table === gone.table && other.column === column),
      )
      const itself = lacking.find(({ column }) => column === gone.column)
      const how = isMidway ? 'dropped outside a transaction' : 'dropped in a transaction of its own'
      if (itself && (isMidway || withMore))
        throw lostByRetype(gone, `${how} while an entity still maps it`, itself.type)
      if (!isMidway || lacking.length === 0) continue
      const what = `${how} while an entity maps a column that the table lacks`
      throw lostByRename(gone, lacking, { what, wayOut: 'add the new columns before it' })
    }
  }

  /** Turns a NOT NULL violation from adding a dropped column again into the error about the lost values. */
  async explain({ sql, columns = [] }: AnalyzedStatement, error: unknown): Promise<unknown> {
    const lost = this.lost.filter(({ name }) => name === columns[0]?.table.name)
    if (lost.length === 0 || sqlState(error) !== NOT_NULL_VIOLATION) return error
    const added = columns.flatMap(({ change, column }) =>
      change === 'add' ? { column, type: typeOfAddedColumn(sql, column) } : [],
    )
    for (const gone of lost) {
      const again = added.find(({ column }) => column === gone.column)
      if (again) return lostByRetype(gone, 'dropped and added again', again.type, error)
    }
    const gone = lost.find((one) => !one.added)
    return gone ? explainRename(this.run, { gone, added, readers: gone.readers }, error) : error
  }

  /** The dropped columns that held values. */
  get lost(): readonly Guarded[] {
    return this.dropped.filter(({ holdsValues }) => holdsValues)
  }

  private add(columns: readonly UsedColumn[]): void {
    const all = [...this.watched, ...columns].map(
      (one) => [`${one.table} ${one.number} ${one.view}`, one] as const,
    )
    this.watched = [...new Map(all).values()]
  }

  private async usedBy(views: readonly LiveView[]): Promise<UsedColumn[]> {
    return this.run.options.allowColumnRecreate ? [] : readColumnsUsedBy(this.run.read, views)
  }

  /** Whether a column holds any value. Rows that this role may not see count as values. */
  private async holdsValues({ key, column, ...id }: TableColumn): Promise<boolean> {
    const { client, read, rehearsal } = this.run
    if (rehearsal?.predates(id)) return true
    const look = async (): Promise<boolean> => {
      await client.query({ text: 'SET LOCAL row_security = off' })
      const rows = await read(
        `SELECT 1 FROM ${key} WHERE ${identifier(column)} IS DISTINCT FROM NULL LIMIT 1`,
      )
      return rows.length > 0
    }
    return withSavepoint(client, look, () => false).catch((error: unknown) => {
      if (isDenied(error)) return true
      throw error
    })
  }
}
