import type { DatabaseError } from 'pg'
import type { PlacedView } from '../declare/declared-view'
import { labelOf } from '../declare/view-errors'
import { faultsIn, PgViewsError } from '../errors/error'
import { PART_NAMES } from '../postgres/catalog/parts'
import { resolveRelations } from '../postgres/catalog/relations'
import type { Snapshot } from '../postgres/catalog/snapshots'
import { withSavepoint } from '../postgres/session/savepoint'
import { sqlState } from '../postgres/session/server-errors'
import { keysOf, mayMean, type Name, qualified } from '../postgres/sql/name'
import { STAND_IN_PREFIX } from '../sync/apply/feeds'
import { readObstacles, readViewsOnColumns } from './catalog/obstacles'
import { type Once, Provider } from './provider'
import { dropUnusedCopies, hideCopy, loosenCopy, replaceCopies } from './rows/row-copies'
import type { MigrationContext, RunState } from './state'
import { Drops } from './views/drops'
import { copyRowsAbove, lift, liftMisresolved, putBack } from './views/lift'
import { adoptRemade } from './views/presence'
import { owesRows } from './views/states'
import type { AnalyzedStatement } from './watch/analyzer'
import type { AtRisk } from './watch/column-guard'

const STOPPED_BY_DEPENDENT = ['0A000', '2BP01']

/** One statement on its way past the views, with what has been tried for it so far. */
interface Passage {
  readonly statement: AnalyzedStatement
  /** The keys of the placeholders that have given up their types, rules and triggers too. */
  readonly stripped: Set<string>
  readonly once: Once
  readonly drops: Drops
}

interface Success<T> {
  readonly result: T
  readonly atRisk: AtRisk
  readonly changedSchema: boolean
}

function changesSchema({ kind, creates, drops }: AnalyzedStatement): boolean {
  return Boolean(kind === 'schema' || creates || drops)
}

function listsMaterializedViews({ kind, words }: AnalyzedStatement): boolean {
  return kind !== 'schema' && (words.has('pg_matviews') || (words.has('relkind') && words.has('m')))
}

/** Notes what a statement did to the views, and puts back those that fit. Gives those that it dropped. */
async function settle(context: MigrationContext, { statement, drops }: Passage): Promise<Snapshot[]> {
  const fallen = await drops.enter(context)
  context.run.rehearsal?.steppedAside(keysOf(fallen), keysOf(fallen))
  await adoptRemade(context, statement)
  if (statement.tiesCode || statement.reshapes || statement.mayRunDdl || statement.creates)
    await liftMisresolved(context)
  await putBack(context)
  await dropUnusedCopies(context.session, context.ledger.all())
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
    const { ledger, watchlist, columns } = this.state
    const { kind, mayRunDdl, firesTriggers } = statement
    return (
      mayRunDdl ||
      (kind === 'schema' && ledger.presumedAbsent().length > 0) ||
      (!ledger.isEmpty && Boolean(kind === 'schema' || firesTriggers || listsMaterializedViews(statement))) ||
      columns.concerns(statement) ||
      (await watchlist.isRisky(statement)) ||
      this.provider.concerns(statement)
    )
  }

  async execute<T>(statement: AnalyzedStatement, send: (sql: string) => Promise<T>): Promise<T> {
    const { state } = this
    const { run, columns, replacements } = state
    const remedies = new Set<string>()
    const once: Once = (remedy) => remedies.size < remedies.add(remedy).size
    const passage: Passage = { statement, once, stripped: new Set(), drops: new Drops(state, statement) }

    await this.provider.before(statement)
    // PostgreSQL names only one view for a retyped column, so where the SQL names the column, all go at once.
    const known = await readViewsOnColumns(run, statement.columns?.filter(({ cascades }) => !cascades) ?? [])
    if (known.length === 0) await state.transaction!.lockAhead(statement)
    else await this.lift(known, passage, () => state.transaction!.lockAhead(statement, known))
    const noteReplacements = await replacements.watch(statement)

    for (;;) {
      const success = await this.attempt(passage, send).catch(async (error: DatabaseError) => {
        if (!sqlState(error) || !(await this.remedy(passage, error)))
          throw await columns.explain(statement, error)
      })
      if (!success) continue
      await noteReplacements()
      await columns.check(success.atRisk, await this.after(passage, success.changedSchema))
      return success.result
    }
  }

  /** Readies the views for a statement that cannot be tried in a savepoint. */
  async provide(statement: AnalyzedStatement): Promise<void> {
    if (!(await this.provider.concerns(statement))) return
    await this.provider.before(statement, { oneTry: true })
    const { targets = [] } = statement
    const found = await resolveRelations(this.state.run.read, targets)
    await this.provider.createDeclared((view) =>
      targets.some((name) => !found.has(qualified(name)) && mayMean(name, view)),
    )
    await this.state.ledger.save()
  }

  /** Runs a sync or a refresh that the migration has called, which may change any view, or miss one as a statement may. */
  async handOver<T>(work: () => Promise<T>): Promise<T> {
    const { run, ledger, writes } = this.state
    if (!ledger.isEmpty) await this.provider.provideAll()
    await ledger.save()
    const result = await work()
    await ledger.follow(run.read, writes)
    await ledger.save()
    return result
  }

  /** Creates the declared views that an error says are not in the database. It says whether there were any. */
  async supplyMissed(error: unknown): Promise<boolean> {
    const missed = error instanceof PgViewsError && error.code === 'UNKNOWN_VIEW' ? faultsIn(error) : []
    const isMissed = (view: PlacedView): boolean => missed.some((fault) => fault.view === labelOf(view))
    const wereAny = await this.provider.createDeclared(isMissed, { blanks: false })
    await this.state.ledger.save()
    return wereAny
  }

  async rolledBackToSavepoint(): Promise<void> {
    await this.state.ledger.reload()
    await this.state.columns.forgetUndoneDrops()
    this.state.invalidate()
    this.provider.schemaChanged()
    this.state.transaction?.rolledBackToSavepoint()
  }

  /** Tries the statement once. It gives nothing if the statement has to be tried again. */
  private async attempt<T>(
    passage: Passage,
    send: (sql: string) => Promise<T>,
  ): Promise<Success<T> | undefined> {
    const [{ state }, { statement, drops }] = [this, passage]
    const { run, hooks, ledger, columns } = state
    const { toLift = [], carryOut } = await hooks.adapt(statement)
    if (await this.lift(toLift, passage)) return undefined
    await drops.foresee()
    const { candidates } = drops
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
    const tryOut = async (): Promise<Success<T> | undefined> => {
      const result = await carryOut(send)
      // Code is only guessed to run DDL. The server's own counts tell whether it has.
      const changedSchema = statement.mayRunDdl
        ? await state.transaction!.hasChangedCatalogs()
        : changesSchema(statement)
      return !changedSchema || (await drops.wereForeseen()) ? { result, atRisk, changedSchema } : undefined
    }
    return withSavepoint(run.client, tryOut, Boolean)
  }

  /** Removes the cause of a failure, if a view or a copy of one is the cause, and says whether it did. */
  private async remedy(passage: Passage, error: DatabaseError): Promise<boolean> {
    const [{ run, hooks }, { statement, once, drops }] = [this.state, passage]
    const said = `${error.message} ${error.detail}`
    const moved: string[] = (said.match(new RegExp(`${STAND_IN_PREFIX}\\w+`, 'g')) ?? []).filter(once)
    if (moved.length > 0) {
      await this.state.change((context) =>
        replaceCopies(context, drops.candidates, async (copy) =>
          moved.includes(copy.name) ? loosenCopy(context.session, copy, error) : copy.oid,
        ),
      )
      return true
    }
    if (!STOPPED_BY_DEPENDENT.includes(error.code!)) return this.provider.remedy(statement, error, once)
    if (await this.lift(await readObstacles(run, error), passage)) return true
    const parts = (said.match(PART_NAMES) ?? []).filter(once)
    const dropped =
      parts.length > 0 && (await this.state.change(({ session }) => hooks.dropObstacles(session, parts)))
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
  private async after(passage: Passage, changedSchema: boolean): Promise<string[]> {
    const [{ state }, { statement, drops }] = [this, passage]
    const { run, hooks, ledger, writes } = state
    const { mayRunDdl, refreshes, cascading } = statement
    if (changedSchema) this.provider.schemaChanged()
    if (changedSchema && mayRunDdl) state.invalidate()
    if (changedSchema && (statement.drops || cascading.length > 0)) await hooks.afterDrop()
    if (changedSchema && (mayRunDdl || statement.cascades)) await state.transaction!.lockAboveClosed()

    await ledger.follow(run.read, writes)
    // A view that is still empty after the migration's REFRESH got WITH NO DATA, and so is meant to be.
    for (const key of (
      await resolveRelations(run.read, refreshes && !ledger.isEmpty ? [refreshes] : [])
    ).values()) {
      if (owesRows(ledger.lifted(key))) ledger.setOwesRows(key, false)
    }
    const isSettled = drops.candidates.size === 0 && (ledger.isEmpty || !changedSchema)
    const fallen = isSettled ? [] : await state.change((context) => settle(context, passage))
    await ledger.save(mayRunDdl)
    return keysOf(fallen)
  }
}
