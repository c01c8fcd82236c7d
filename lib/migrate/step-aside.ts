import type { DatabaseError } from 'pg'
import { sqlState } from '../apply/failures'
import { withSavepoint } from '../apply/savepoint'
import { withSession } from '../apply/session'
import { readOids, readSurvivors, readViewsNamedIn, readViewsOnColumns } from '../catalog/obstacles'
import { PgViewsError } from '../errors'
import { byKey } from '../graph'
import type { Name } from '../sql/name'
import type { Rename, Statement } from '../sql/statement'
import { ColumnGuard } from './column-guard'
import { readHistory } from './history'
import { LiftedViews } from './lifted-views'
import { refillViews } from './refill'
import { followEnums, followRename, followReplacements } from './renames'
import { type Moment, restoreViews } from './restore'
import type { Run } from './run'

const STOPPED_BY_DEPENDENT = ['0A000', '2BP01']
const MISSING_OBJECT = ['42P01', '42704']

/** The statement dropped declared views that have not been recorded. */
class Casualties extends Error {
  constructor(readonly views: readonly Name[]) {
    super()
  }
}

/**
 * Gets a statement past the views in its way. PostgreSQL says which those are: the statement is tried
 * in a savepoint, and again after each time that views stop it or fall to it.
 */
export class StepAside {
  readonly columns: ColumnGuard
  private readonly lifted: LiftedViews
  private readonly renames: Rename[] = []
  /** The OIDs of materialized views that came back before the migration had done all its writing. */
  private filledEarly: string[] = []
  private managed?: ReadonlyMap<string, Name>

  constructor(private readonly run: Run) {
    this.columns = new ColumnGuard(run)
    this.lifted = new LiftedViews(run, this.columns)
  }

  get isUnderway(): boolean {
    return !this.lifted.isEmpty || this.filledEarly.length > 0
  }

  /** Whether the statement has to come through here, risky or not. */
  concerns(statement: Statement): boolean {
    return !this.lifted.isEmpty || this.columns.concerns(statement)
  }

  ran({ rename }: Statement): void {
    if (rename) this.renames.push(rename)
  }

  rolledBackToSavepoint(): Promise<void> {
    return this.lifted.forgetSurvivors()
  }

  transactionEnded(): void {
    this.lifted.clear()
    this.filledEarly = []
    this.columns.transactionEnded()
  }

  /** Needs a transaction. `undoable` says that it is the migration's, and lasts beyond this statement. */
  async execute<T>(statement: Statement, send: () => Promise<T>, undoable: boolean): Promise<T> {
    const { run, lifted } = this
    if (lifted.wouldBeMissedBy(statement)) await this.bringBackEarly()
    // PostgreSQL names only one view for a retyped column, so where the SQL names the column, all go at once.
    const onColumns = await readViewsOnColumns(run.read, statement.columns ?? [])
    if (onColumns.length > 0) await lifted.lift(onColumns, 'in the way')
    if (statement.renames)
      await lifted.rewrite((views) => run.session((session) => followRename(session, views, statement.sql)))
    const toNewEnums = undoable ? undefined : await followEnums(run.read, statement)

    let restored = false
    for (;;) {
      try {
        const result = await withSavepoint(run.client, () => this.attempt(statement, send, undoable))
        lifted.droppedByName(statement.droppedViews ?? [], ({ key }) => this.managed!.has(key))
        if (toNewEnums) await lifted.rewrite(toNewEnums)
        return result
      } catch (error) {
        if (error instanceof Casualties) {
          await lifted.lift(error.views, statement.droppedViews ? 'by name' : 'cascade')
        } else if (STOPPED_BY_DEPENDENT.includes(sqlState(error)!)) {
          const inTheWay = await readViewsNamedIn(run.read, (error as DatabaseError).detail ?? '')
          if (inTheWay.length === 0 || !(await lifted.lift(inTheWay, 'in the way'))) throw error
        } else if (MISSING_OBJECT.includes(sqlState(error)!) && !lifted.isEmpty && !restored) {
          restored = true
          await this.bringBackEarly()
        } else {
          throw this.columns.explain(statement, error)
        }
      }
    }
  }

  /** For a statement that may use a lifted view. If they cannot come back yet, that is for the commit to judge. */
  async bringBackEarly(): Promise<void> {
    const stored = this.lifted.all.filter(({ materialized }) => materialized)
    try {
      await this.bringBack('early')
    } catch (error) {
      if (error instanceof PgViewsError && error.code === 'WOULD_LOSE_OBJECT') return
      throw error
    }
    if (stored.length > 0) this.filledEarly.push(...(await readOids(this.run.read, stored)).values())
  }

  /** `whole` says that the transaction is the migration's own. */
  async beforeCommit(whole: boolean): Promise<void> {
    if (!this.isUnderway && !this.columns.hasDropped) return
    const { kind, read, dataSource } = this.run
    const final =
      whole &&
      (kind === 'synchronize' || (kind === 'migrate' && (await readHistory(read, dataSource)).complete))
    if (kind === 'migrate' && !final) this.columns.checkBeforeMoreMigrations()
    await refillViews(this.run, this.filledEarly)
    await this.bringBack(final ? 'final' : 'midway')
  }

  private async bringBack(moment: Moment): Promise<void> {
    const { run, lifted, renames } = this
    await lifted.forgetSurvivors()
    await lifted.rewrite(async (views) =>
      restoreViews(run, await followReplacements(run.read, views, renames), moment),
    )
  }

  private async attempt<T>(statement: Statement, send: () => Promise<T>, undoable: boolean): Promise<T> {
    const { run, lifted, columns } = this
    const managed = statement.cascades ? await this.managedViews() : undefined
    const before = managed && (await readOids(run.read, [...managed.values()]))
    const atRisk = await columns.atRisk(statement)
    await lifted.standIn(statement.droppedViews ?? [])
    const result = await send()

    if (before) {
      const alive = await readSurvivors(run.read, [...before.values()])
      const casualties = [...before].filter(([key, oid]) => !alive.has(oid) && !lifted.has(key, oid))
      if (casualties.length > 0) throw new Casualties(casualties.map(([key]) => managed.get(key)!))
    }
    await columns.check(atRisk, undoable)
    return result
  }

  private async managedViews(): Promise<ReadonlyMap<string, Name>> {
    return (this.managed ??= await withSession(this.run.scope, {}, async ({ declared }) =>
      byKey([...declared.values()].filter(({ source }) => source !== undefined)),
    ))
  }
}
