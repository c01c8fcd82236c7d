import type { DatabaseError } from 'pg'
import { sqlState } from '../apply/failures'
import { withSavepoint } from '../apply/savepoint'
import { type Obstacle, readObstacles, readViewsOnColumns } from '../catalog/obstacles'
import { mayMean } from '../sql/name'
import type { AtRisk } from './column-guard'
import { adoptRemade, findEndangered, noteDrops, prepareForDrop } from './drops'
import type { Foreseen } from './foresight'
import type { Dropped } from './ledger'
import { copyRowsAbove, lift, putBack } from './lift'
import { Provider } from './provider'
import { dropUnusedCopies } from './row-copies'
import type { RunState } from './site'
import type { Transaction } from './transaction'

const STOPPED_BY_DEPENDENT = ['0A000', '2BP01']

/**
 * Gets one statement past the views. Those in its way are placeholders while it runs, and are put back right after
 * it. PostgreSQL says which they are: the statement is tried in a savepoint, and again after each failure that a
 * view has caused.
 */
export class StepAside {
  private readonly provider: Provider

  constructor(private readonly state: RunState) {
    this.provider = new Provider(state)
  }

  /** Whether the statement has to come through `execute`. Any other is sent as it is. */
  async concerns(statement: Foreseen): Promise<boolean> {
    const { ledger, watchlist, columns } = this.state
    const isUnderway = !ledger.isEmpty || ledger.uninvited.size > 0
    return (
      statement.opaque ||
      (statement.kind === 'schema' && isUnderway) ||
      columns.concerns(statement) ||
      (await watchlist.isRisky(statement)) ||
      this.provider.concerns(statement)
    )
  }

  /** `undoable` says that the transaction is the migration's, and lasts beyond this statement. */
  async execute<T>(
    statement: Foreseen,
    send: () => Promise<T>,
    transaction: Transaction,
    undoable: boolean,
  ): Promise<T> {
    const { state, provider } = this
    const { run, columns, successors } = state
    const [stripped, remedies] = [new Set<string>(), new Set<string>()]
    const once = (remedy: string): boolean => remedies.size < remedies.add(remedy).size

    await transaction.excludeOperations()
    await provider.before(statement)
    // PostgreSQL names only one view for a retyped column, so where the SQL names the column, all go at once.
    const known = await readViewsOnColumns(run.read, statement.columns ?? [])
    if (known.length === 0) await transaction.lockAhead(statement)
    else await this.lift(known, stripped, () => transaction.lockAhead(statement, known))
    const noteEnums = await successors.watchEnums(statement)

    for (;;) {
      const attempt = await this.attempt(statement, send).catch(async (error: Error) => {
        const failure = sqlState(error)
        if (!failure) throw error
        const obstacles = STOPPED_BY_DEPENDENT.includes(failure)
          ? await readObstacles(run.read, error as DatabaseError)
          : []
        if ((await this.lift(obstacles, stripped)) || (await provider.remedy(statement, error, once))) return
        throw columns.explain(statement, error)
      })
      if (!attempt) continue
      await noteEnums()
      await columns.check(attempt.atRisk, await this.settle(statement, attempt.endangered), undoable)
      return attempt.result
    }
  }

  /** For a statement that cannot be tried in a savepoint. */
  async provide(statement: Foreseen, transaction: Transaction): Promise<void> {
    if (!(await this.provider.concerns(statement))) return
    await transaction.excludeOperations()
    await this.provider.before(statement)
    await this.provider.invite(statement.indexes)
    await this.state.ledger.save()
  }

  /** Runs a sync or a refresh that the migration has called, which may change any view. */
  async handOver<T>(work: () => Promise<T>): Promise<T> {
    const { run, ledger, writes } = this.state
    if (ledger.isEmpty) return work()
    await this.provider.everything()
    await ledger.save()
    const result = await work()
    await ledger.follow(run.read, writes)
    await ledger.save()
    return result
  }

  async rolledBackToSavepoint(): Promise<void> {
    await this.state.ledger.reload()
    this.state.invalidate()
    this.provider.schemaChanged()
  }

  migrationEnded(): void {
    this.provider.justDropped.clear()
  }

  private async attempt<T>(
    statement: Foreseen,
    send: () => Promise<T>,
  ): Promise<{ result: T; endangered: Dropped[]; atRisk: AtRisk }> {
    const { run, ledger, columns } = this.state
    const views = await findEndangered(run, statement, send)
    const endangered =
      views.length > 0 ? await this.state.change((site) => prepareForDrop(site, statement, views)) : []
    // Views that the migration drops by name, or takes to be absent, would not have protected their columns.
    const protecting = endangered.filter(({ key }) => !statement.droppedViews && !ledger.uninvited.has(key))
    const atRisk = await columns.atRisk(
      statement,
      protecting.map(({ view }) => view),
    )
    return { result: await withSavepoint(run.client, send), endangered, atRisk }
  }

  /** The rows are copied before anything is locked. */
  private async lift(
    obstacles: readonly Obstacle[],
    stripped: Set<string>,
    lockAhead?: () => Promise<void>,
  ): Promise<boolean> {
    if (obstacles.length === 0) return false
    this.provider.schemaChanged()
    await this.state.change((site) => copyRowsAbove(site, obstacles))
    await lockAhead?.()
    return this.state.change((site) => lift(site, obstacles, stripped))
  }

  /** Notes what a statement did to the views, and puts back those that fit. Gives the OIDs of those that fell to it. */
  private async settle(statement: Foreseen, endangered: readonly Dropped[]): Promise<string[]> {
    const { run, ledger, writes } = this.state
    const { kind, opaque, refreshes, creates } = statement
    const copies = ledger.where(({ copy }) => copy).length
    await ledger.follow(run.read, writes)
    for (const { key } of ledger.where((view) => refreshes && mayMean(refreshes, view)))
      ledger.update(key, { owesRows: false })

    const changesSchema = kind === 'schema' || opaque || creates !== undefined || statement.drops
    if (changesSchema) this.provider.schemaChanged()
    const fallen =
      (changesSchema || copies > 0) && (!ledger.isEmpty || copies + endangered.length > 0)
        ? await this.state.change(async (site) => {
            const dropped = await noteDrops(site, statement, endangered)
            await adoptRemade(site, statement)
            if (changesSchema) await putBack(site)
            for (const { key } of ledger.where(({ copy, owesRows }) => copy && !owesRows))
              ledger.update(key, { copy: undefined })
            if (copies > ledger.where(({ copy }) => copy).length) await dropUnusedCopies(site.session, ledger)
            return dropped
          })
        : []
    for (const { key } of fallen) this.provider.justDropped.add(key)
    await ledger.save(opaque)
    return fallen.map(({ oid }) => oid)
  }
}
