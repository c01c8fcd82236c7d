import type { DatabaseError } from 'pg'
import { PART_NAMES } from '../postgres/catalog/parts'
import { resolveRelations } from '../postgres/catalog/relations'
import type { Snapshot } from '../postgres/catalog/snapshots'
import { withSavepoint } from '../postgres/session/savepoint'
import { sqlState } from '../postgres/session/server-errors'
import { keysOf, type Name } from '../postgres/sql/name'
import { STAND_IN_PREFIX } from '../sync/apply/feeds'
import { readObstacles, readViewsOnColumns } from './catalog/obstacles'
import type { Transaction } from './locks/transaction'
import { type Once, Provider } from './provider'
import { dropUnusedCopies, hideCopy, loosenCopy, replaceCopies } from './rows/row-copies'
import type { MigrationContext, RunState } from './state'
import { adoptRemade, findDroppable, noteDrops, prepareForDrop } from './views/drops'
import { copyRowsAbove, lift, liftMisresolved, putBack } from './views/lift'
import { type Dropped, owesRows } from './views/states'
import type { AnalyzedStatement } from './watch/analyzer'
import type { AtRisk } from './watch/column-guard'

const STOPPED_BY_DEPENDENT = ['0A000', '2BP01']
const WRONG_KIND = '42809'

/** One statement on its way past the views, with what has been tried for it so far. */
interface Passage {
  readonly statement: AnalyzedStatement
  /** The keys of the placeholders that have given up their types, rules and triggers too. */
  readonly stripped: Set<string>
  readonly once: Once
  /** The views that it may drop, each in the state that it would then have, by key. */
  readonly candidates: Map<string, Dropped>
}

function changesSchema({ kind, mayRunDdl, creates, drops }: AnalyzedStatement): boolean {
  return Boolean(kind === 'schema' || mayRunDdl || creates || drops)
}

function listsMaterializedViews({ kind, words }: AnalyzedStatement): boolean {
  return kind !== 'schema' && (words.has('pg_matviews') || (words.has('relkind') && words.has('m')))
}

/** Notes what a statement did to the views, and puts back those that fit. Gives those that it dropped. */
async function settle(context: MigrationContext, { statement, candidates }: Passage): Promise<Snapshot[]> {
  const { session, ledger } = context
  const fallen = await noteDrops(context, [...candidates.values()])
  if (fallen.length > 0) await context.hooks.sweep.afterDrop(session)
  context.run.rehearsal?.steppedAside(keysOf(fallen), keysOf(fallen))
  if (changesSchema(statement)) {
    await adoptRemade(context, statement)
    if (statement.reshapes || statement.creates) await liftMisresolved(context)
    await putBack(context)
  }
  for (const { key } of ledger.allLifted((entry) => entry.copy && !owesRows(entry)))
    ledger.amend(key, { copy: undefined })
  await dropUnusedCopies(session, ledger.all())
  return fallen
}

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
  async concerns(statement: AnalyzedStatement): Promise<boolean> {
    const { hooks, ledger, watchlist, columns } = this.state
    const { kind, mayRunDdl, firesTriggers } = statement
    return (
      mayRunDdl ||
      (kind === 'schema' && ledger.presumedAbsent().length > 0) ||
      (!ledger.isEmpty && Boolean(kind === 'schema' || firesTriggers || listsMaterializedViews(statement))) ||
      columns.concerns(statement) ||
      hooks.statements.concerns(statement) ||
      (await watchlist.isRisky(statement)) ||
      this.provider.concerns(statement)
    )
  }

  async execute<T>(
    statement: AnalyzedStatement,
    send: (sql?: string) => Promise<T>,
    transaction: Transaction,
  ): Promise<T> {
    const { run, hooks, ledger, columns, replacements } = this.state
    const remedies = new Set<string>()
    const once: Once = (remedy) => remedies.size < remedies.add(remedy).size
    const passage: Passage = { statement, once, stripped: new Set(), candidates: new Map() }

    await transaction.excludeOperations()
    await this.provider.before(statement)
    // PostgreSQL names only one view for a retyped column, so where the SQL names the column, all go at once.
    const known = await readViewsOnColumns(run.read, statement.columns ?? [])
    if (known.length === 0) await transaction.lockAhead(statement)
    else await this.lift(known, passage, () => transaction.lockAhead(statement, known))
    const noteReplacements = await replacements.watch(statement)

    for (let { sql } = statement; ;) {
      const attempt = await this.attempt(passage, () => send(sql)).catch(async (error: DatabaseError) => {
        const rewording =
          error.code === WRONG_KIND &&
          hooks.statements.reword(statement, (key) => Boolean(ledger.lifted(key)))
        if (rewording && once('reword')) sql = rewording
        else if (!sqlState(error) || !(await this.remedy(passage, error)))
          throw await columns.explain(statement, error)
      })
      if (!attempt) continue
      await hooks.statements.after(statement)
      await noteReplacements()
      await columns.check(attempt.atRisk, await this.after(passage))
      return attempt.result
    }
  }

  /** Readies the views for a statement that cannot be tried in a savepoint. */
  async provide(statement: AnalyzedStatement, transaction: Transaction): Promise<void> {
    if (!(await this.provider.concerns(statement))) return
    await transaction.excludeOperations()
    await this.provider.before(statement)
    await this.provider.createDeclared(statement.indexes)
    await this.state.ledger.save()
  }

  /** Runs a sync or a refresh that the migration has called, which may change any view. */
  async handOver<T>(work: () => Promise<T>): Promise<T> {
    const { run, ledger, writes } = this.state
    if (ledger.isEmpty) return work()
    await this.provider.provideAll()
    await ledger.save()
    const result = await work()
    await ledger.follow(run.read, writes)
    await ledger.save()
    return result
  }

  async rolledBackToSavepoint(transaction: Transaction | undefined): Promise<void> {
    await this.state.ledger.reload()
    await this.state.columns.forgetUndoneDrops()
    this.state.invalidate()
    this.provider.schemaChanged()
    transaction?.rolledBackToSavepoint()
  }

  private async attempt<T>(
    { statement, candidates }: Passage,
    send: () => Promise<T>,
  ): Promise<{ result: T; atRisk: AtRisk }> {
    const { state } = this
    const { run, ledger, columns } = state
    const views = await findDroppable(run, statement, send)
    if (views.length > 0) {
      const named = new Set((await resolveRelations(run.read, statement.namedDrops)).values())
      await state.change((context) => prepareForDrop(context, statement, views, named, candidates))
    }
    if (
      [...ledger.all(), ...candidates.values()].some(({ copy }) => copy) &&
      listsMaterializedViews(statement)
    )
      await state.change((context) =>
        replaceCopies(context, candidates, (copy) => hideCopy(context.session, copy)),
      )
    // Views that the migration drops by name, or takes to be absent, would not have protected their columns.
    const protecting = [...candidates.values()].flatMap(({ key, view }) =>
      statement.droppedViews || ledger.isPresumedAbsent(key) ? [] : view,
    )
    const atRisk = await columns.atRisk(statement, protecting)
    return { result: await withSavepoint(run.client, send), atRisk }
  }

  /** Removes the cause of a failure, if a view or a copy of one is the cause, and says whether it did. */
  private async remedy(passage: Passage, error: DatabaseError): Promise<boolean> {
    const [{ run, hooks }, { statement, once, candidates }] = [this.state, passage]
    const said = `${error.message} ${error.detail}`
    const moved: string[] = (said.match(new RegExp(`${STAND_IN_PREFIX}\\w+`, 'g')) ?? []).filter(once)
    if (moved.length > 0) {
      await this.state.change((context) =>
        replaceCopies(context, candidates, async (copy) =>
          moved.includes(copy.name) ? loosenCopy(context.session, copy, error) : copy.oid,
        ),
      )
      return true
    }
    if (error.code === WRONG_KIND && (await this.lift(await hooks.statements.toLift(statement), passage)))
      return true
    if (!STOPPED_BY_DEPENDENT.includes(error.code!)) return this.provider.remedy(statement, error, once)
    if (await this.lift(await readObstacles(run.read, error), passage)) return true
    const parts = (said.match(PART_NAMES) ?? []).filter(once)
    const dropped =
      parts.length > 0 && (await this.state.change(({ session }) => hooks.sweep.obstacles(session, parts)))
    return dropped || this.provider.remedy(statement, error, once)
  }

  /** Lifts views, and says whether there was anything to do. Their rows are copied before anything is locked. */
  private async lift(
    obstacles: readonly Name[],
    { stripped }: Passage,
    lockAhead?: () => Promise<void>,
  ): Promise<boolean> {
    if (obstacles.length === 0) return false
    this.provider.schemaChanged()
    await this.state.change((context) => copyRowsAbove(context, obstacles))
    await lockAhead?.()
    return this.state.change((context) => lift(context, obstacles, stripped))
  }

  /** Brings the ledger up to what a statement did, and gives the keys of the views that it dropped. */
  private async after(passage: Passage): Promise<string[]> {
    const [{ run, ledger, writes }, { statement, candidates }] = [this.state, passage]
    const { mayRunDdl, refreshes } = statement
    if (changesSchema(statement)) this.provider.schemaChanged()
    if (ledger.isEmpty && candidates.size === 0) return ledger.save(mayRunDdl).then(() => [])

    await ledger.follow(run.read, writes)
    // A view that is still empty after the migration's REFRESH got WITH NO DATA, and so is meant to be.
    for (const key of (await resolveRelations(run.read, refreshes ? [refreshes] : [])).values()) {
      if (owesRows(ledger.lifted(key))) ledger.setOwesRows(key, false)
    }
    const fallen =
      changesSchema(statement) || statement.writes || refreshes
        ? await this.state.change((context) => settle(context, passage))
        : []
    await ledger.save(mayRunDdl)
    return keysOf(fallen)
  }
}
