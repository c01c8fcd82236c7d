import { messageOf } from '../errors/error'
import { warn } from '../postgres/session/log'
import { sqlState } from '../postgres/session/server-errors'
import {
  controlStatement,
  hasControl,
  onlyStatementIn,
  type Statement,
  statementsIn,
  unknownStatement,
} from '../postgres/sql/statement'
import { Deadlock } from '../sync/operation/locks'
import type { Scope } from '../sync/operation/scope'
import { bookkeepingIn } from './bookkeeping'
import { type Call, canBeSplit, inBatches, whole } from './calls'
import { prepareCommit } from './commit/commit'
import type { MigrationHooks } from './hooks'
import { type Restart, takeChangeLocks, Transaction } from './locks/transaction'
import { Builds } from './rows/builds'
import { EmptiedViews } from './rows/emptied-views'
import { inTransaction, readyTransaction, type Run } from './run'
import { RunState } from './state'
import { StepAside } from './step-aside'
import { owesRows } from './views/states'
import type { AnalyzedStatement } from './watch/analyzer'

const NOT_IN_A_TRANSACTION = '25001'
const FIRE_TRIGGERS = 'SET CONSTRAINTS ALL IMMEDIATE'

/** Stands between a migration and its connection, and sees every statement. */
export class Guard {
  readonly state: RunState
  readonly builds: Builds
  private readonly stepAside: StepAside
  private readonly emptied: EmptiedViews
  /** The transaction is one that this guard opened around a single query. */
  private isOwn = false
  private queue: Promise<unknown> = Promise.resolve()

  constructor(
    readonly run: Run,
    hooks: MigrationHooks,
  ) {
    this.state = new RunState(run, hooks)
    this.builds = new Builds(run, hooks)
    this.stepAside = new StepAside(this.state)
    this.emptied = new EmptiedViews(run)
    if (run.joinsTransaction) this.state.transaction = Transaction.underway(this.state)
  }

  get inTransaction(): boolean {
    return this.state.transaction !== undefined
  }

  /** Takes the place of `client.query`. */
  query(sql: string, call: Call): Promise<unknown> {
    return this.enqueue(async () => {
      try {
        const statement = await onlyStatementIn(sql)
        return await (statement
          ? this.execute(statement, whole(sql, statement, call))
          : this.executeAll(sql, call))
      } catch (error) {
        return this.abort(error)
      }
    })
  }

  /** Readies the views for a cursor or a `COPY`, which cannot be tried twice, and starts it even if that fails. */
  stream(sql: string, start: () => void): void {
    const prepare = async (): Promise<void> => {
      await this.buildBetweenTransactions()
      await this.state.transaction?.endOpening()
      for await (const statement of statementsIn(sql)) {
        const analyzed = await this.state.analyzer.of(statement)
        if (this.state.transaction) await this.stepAside.provide(analyzed)
        this.state.ran(analyzed)
        if (analyzed.mayRunDdl) this.state.invalidate()
      }
    }
    void this.enqueue(async () => {
      this.state.transaction?.log.close()
      await prepare()
        .catch((error: unknown) => this.abort(error))
        .catch((error: unknown) => warn(this.run.dataSource, messageOf(error)))
      start()
    })
  }

  /** Lends the connection to a sync or a refresh that the migration calls. That follows the migration's search path. */
  lend<T>(work: (scope: Scope) => Promise<T>): Promise<T> {
    return this.enqueue(async () => {
      this.state.transaction?.log.close()
      await this.buildBetweenTransactions()
      await this.state.transaction?.endOpening()
      const call = (): Promise<T> => {
        const scope = { ...this.run.scope, origin: undefined, nested: this.inTransaction }
        return this.stepAside.handOver(() => work(scope)).finally(() => this.state.invalidate())
      }
      return call().catch(async (error: unknown) => {
        const supply = (): Promise<boolean> => this.stepAside.supplyMissed(error)
        if (!(await (this.inTransaction ? supply() : this.inOwnTransaction(supply)))) throw error
        await this.buildBetweenTransactions()
        return call()
      })
    })
  }

  private enqueue<T>(work: () => Promise<T>): Promise<T> {
    const result = this.queue.then(work)
    this.queue = result.catch(() => {})
    return result
  }

  /** Aborts the transaction, as the failure would have without our savepoint. Half a lift must never commit. */
  private async abort(error: unknown): Promise<never> {
    if (this.state.transaction) {
      this.state.transaction.aborted = true
      this.state.transaction.log.close()
      await this.run.client.query("SELECT 'a statement of the migration failed'::integer").catch(() => {})
    } else {
      // A statement that commits in steps may have taken over a table before it failed.
      await this.emptied
        .refill(false)
        .catch((failure: unknown) => warn(this.run.dataSource, messageOf(failure)))
    }
    throw error
  }

  private async executeAll(text: string, call: Call): Promise<unknown> {
    if (!this.state.transaction?.aborted && !(await canBeSplit(this.run.client, text)))
      return this.execute(unknownStatement(text), call)
    const work = (): Promise<unknown> =>
      inBatches(text, {
        canBatch: (statement) => this.canBatch(statement),
        send: call.send,
        execute: (statement) => this.execute(statement, call),
      })
    // PostgreSQL runs the statements of one query as one transaction.
    return this.inTransaction || hasControl(text) ? work() : this.inOwnTransaction(work)
  }

  private async canBatch(statement: Statement): Promise<boolean> {
    const { transaction } = this.state
    const canBatch =
      transaction?.isOpening === false && !transaction.aborted && (await this.isQuietWrite(statement))
    if (canBatch) transaction.log.record(statement)
    return canBatch
  }

  /** Whether a statement concerns no view. The names in it tell that, at next to no cost. */
  private isQuiet(statement: Statement): Promise<boolean> {
    return this.state.analyzer.isQuiet(statement, this.state.ledger, (worst) =>
      this.stepAside.concerns(worst),
    )
  }

  private async isQuietWrite(statement: Statement): Promise<boolean> {
    const isQuiet = statement.kind === 'write' && (await this.isQuiet(statement))
    if (isQuiet) this.state.writes++
    return isQuiet
  }

  /** Runs one statement. After a deadlock with a reader, it sends the whole transaction again, if that is safe. */
  private async execute(statement: Statement, call: Call): Promise<unknown> {
    for (;;) {
      try {
        return await (statement.kind === 'control'
          ? this.control(statement, call)
          : this.dispatch(statement, call))
      } catch (error) {
        const restart = error instanceof Deadlock && (await this.state.transaction?.restartFor(error))
        if (!restart) throw error
        await this.startOver(restart)
      }
    }
  }

  private async startOver(restart: Restart): Promise<void> {
    const { run } = this
    const [begin, ...rest] = restart.entries
    const why = 'The migration has changed only the schema so far'
    warn(run.dataSource, `${why}, and its SQL starts over to take its locks in another order.`)
    await this.control(controlStatement('rollback'))
    // The BEGIN is sent again even if the wait fails, since the migration takes itself to be in a transaction.
    await inTransaction(run, () => takeChangeLocks(run)).finally(() =>
      this.control(begin!.statement, this.plainly(), restart),
    )
    for (const { statement, parameters } of rest) await this.execute(statement, this.plainly(parameters))
  }

  private async dispatch(statement: Statement, call: Call): Promise<unknown> {
    const { state } = this
    const { transaction } = state
    const { kind, sql } = statement
    if (transaction?.aborted) return call.send(sql)
    const bookkeeping = kind === 'write' ? bookkeepingIn(this.run.dataSource, sql) : undefined
    if (!bookkeeping && !transaction) await this.buildBetweenTransactions()

    const isSetting = kind === 'setting' && (!statement.firesTriggers || state.ledger.isEmpty)
    const isPlain = bookkeeping || isSetting || transaction?.leadsWith(statement)
    const result = await (isPlain ? call.send(sql) : this.guard(statement, call))
    if (!isPlain) await this.emptied.refill(this.inTransaction, sql)
    if (bookkeeping) transaction?.log.recordBookkeeping(statement, call.parameters)
    else transaction?.log.record(statement, call.parameters)
    if (kind === 'setting' || (kind !== 'write' && sql.includes('search_path')))
      transaction?.searchPathChanged()
    if (kind === 'setting' && /^RESET/i.test(sql)) await state.ledger.save(true)
    if (bookkeeping === 'migration') await this.migrationEnded(String(call.parameters?.at(-1)))
    return result
  }

  private async guard(given: Statement, call: Call): Promise<unknown> {
    const { state, stepAside } = this
    const { transaction } = state
    if (transaction?.isOpening) await transaction.endOpening()
    if (await this.isQuietWrite(given)) return call.send(given.sql)

    const statement = await state.analyzer.of(given, call.parameters)
    if (statement.mayClose) await transaction?.excludeOperations({ optional: true })
    const concernsViews = await stepAside.concerns(statement)
    if (concernsViews && !transaction && !statement.commits) return this.guardAlone(given, statement, call)

    if (!concernsViews) await transaction?.lockAhead(statement)
    const result = await (concernsViews && transaction
      ? stepAside.execute(statement, call.send)
      : call.send(given.sql))
    state.ran(statement)
    if (statement.mayRunDdl && !transaction) state.invalidate()
    if (statement.tiesCode || statement.reshapes)
      await state.analyzer.review(given, () => this.isQuiet(given))
    return result
  }

  /** Guards a statement outside a transaction by opening one. `CREATE INDEX CONCURRENTLY` and its like refuse that. */
  private async guardAlone(given: Statement, statement: AnalyzedStatement, call: Call): Promise<unknown> {
    try {
      return await this.inOwnTransaction(() => this.execute(given, call))
    } catch (error) {
      if (sqlState(error) !== NOT_IN_A_TRANSACTION) throw error
      await this.inOwnTransaction(() => this.stepAside.provide(statement))
      await this.buildBetweenTransactions()
      return (await this.state.hooks.adapt(statement)).carryOut(call.send)
    }
  }

  private async control(statement: Statement, call = this.plainly(), restart?: Restart): Promise<unknown> {
    const { state } = this
    const { transaction } = state
    const { control, chains, sql } = statement
    await this.buildBetweenTransactions()
    const commits = control === 'commit' && transaction?.aborted === false
    if (commits) await this.emptied.refill(true)
    // Deferred triggers may read views, so they fire before stand-ins take the views' places.
    if (commits && state.ledger.allLifted(owesRows).length > 0)
      await this.guard({ kind: 'setting', firesTriggers: true, sql: FIRE_TRIGGERS, start: 0 }, this.plainly())
    const due = commits ? await prepareCommit(state, !this.isOwn) : undefined
    let committed = false
    try {
      const result = await call.send(sql)
      committed = commits
      if (due) this.builds.add(due)
      if (control === 'begin' || chains) await readyTransaction(this.run)
      if (control === 'begin') this.state.transaction ??= new Transaction(state, restart)
      if (control === 'rollbackTo') await this.stepAside.rolledBackToSavepoint()
      this.state.transaction?.log.record(statement)
      return result
    } finally {
      if (transaction && (control === 'commit' || control === 'rollback')) {
        this.state.transaction = chains ? Transaction.underway(state) : undefined
        transaction.ended()
        state.transactionEnded(committed)
      }
    }
  }

  /** Wraps `work` in BEGIN and COMMIT, so that a failure rolls back the statement and the lifting of views alike. */
  private async inOwnTransaction<T>(work: () => Promise<T>): Promise<T> {
    await this.control(controlStatement('begin'))
    this.isOwn = true
    try {
      const result = await work()
      await this.execute(controlStatement('commit'), this.plainly())
      return result
    } catch (error) {
      await this.control(controlStatement('rollback')).catch(() => {})
      throw error
    } finally {
      this.isOwn = false
    }
  }

  /** Builds the views that have stand-ins, if more migrations follow. After the last, the end of the run does. */
  private async migrationEnded(name: string): Promise<void> {
    const { run } = this
    await this.state.migrationEnded(name, this.inTransaction)
    if (!this.builds.areDue || this.state.transaction || run.kind !== 'migrate') return
    if (!(await inTransaction(run, () => this.state.isComplete()))) await this.buildBetweenTransactions()
  }

  private async buildBetweenTransactions(): Promise<void> {
    if (!this.builds.areDue || this.state.transaction) return
    await this.builds.betweenTransactions()
    this.state.invalidate()
  }

  private plainly(parameters?: unknown[]): Call {
    return { parameters, send: (sql) => this.run.client.query(sql, parameters) }
  }
}
