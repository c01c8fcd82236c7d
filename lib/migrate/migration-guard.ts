import type { Client } from 'pg'
import type { DataSource, QueryRunner } from 'typeorm'
import { sqlState } from '../apply/failures'
import { Standoff } from '../apply/locks'
import { warn } from '../apply/log'
import { withSession } from '../apply/session'
import { awaitTurns, TURN } from '../apply/turns'
import { plainReader } from '../catalog/reader'
import { inContext } from '../errors'
import { type Statement, statementsIn } from '../sql/statement'
import type { MigrationOptions } from '../sync-options'
import { type Entry, Journal, outcomeOf } from './journal'
import { lockAhead, lockFirst } from './lock-ahead'
import type { Run } from './run'
import { StepAside } from './step-aside'
import { Watchlist } from './watchlist'

/** The statement cannot run inside a transaction, or ends one itself. */
const NEEDS_NO_TRANSACTION = ['25001', '2D000']
const MAX_RESTARTS = 3

type Send = () => Promise<unknown>

/** Stands between a migration and its connection, and sees every statement. The parser must be loaded. */
export class MigrationGuard {
  readonly stepAside: StepAside
  private readonly run: Run
  private readonly watchlist: Watchlist
  private readonly journal = new Journal()
  /** `own` is one that this guard opened around a single query. */
  private transaction?: 'migration' | 'own'
  /** The OIDs of the relations that a restarted transaction locks first. */
  private readonly contested = new Set<string>()
  private yielded = false
  private queue: Promise<unknown> = Promise.resolve()

  /** `runner` must lead to `client` directly, not through this guard. */
  constructor(
    kind: Run['kind'],
    dataSource: DataSource,
    options: MigrationOptions,
    runner: QueryRunner,
    client: Client,
  ) {
    const scope = { dataSource, runner, nested: true }
    const session: Run['session'] = (work) =>
      withSession(scope, options, (opened) => awaitTurns(opened, [TURN.sync]).then(() => work(opened)))
    this.run = { kind, dataSource, options, client, scope, session, read: plainReader(client) }
    this.watchlist = new Watchlist(this.run)
    this.stepAside = new StepAside(this.run)
  }

  /** Takes the place of `client.query`. */
  query(sql: string, parameters?: unknown[]): Promise<unknown> {
    return this.inTurn(async () => {
      this.yielded = false
      try {
        return await this.dispatchOrRestart(sql, parameters)
      } catch (error) {
        this.journal.close()
        throw error
      } finally {
        if (!this.transaction) this.contested.clear()
      }
    })
  }

  /** For a sync or a refresh inside the migration, which finds the views in place and may change any. */
  yieldTo(send: Send): Promise<unknown> {
    return this.inTurn(async () => {
      if (!this.yielded) await this.stepAside.bringBackEarly()
      this.yielded = true
      this.journal.close()
      this.watchlist.invalidate()
      return send()
    })
  }

  private inTurn(work: Send): Promise<unknown> {
    const result = this.queue.then(work)
    this.queue = result.catch(() => {})
    return result
  }

  private get repeatable(): boolean {
    return this.transaction !== 'migration' || this.journal.entries !== undefined
  }

  /** A reader that holds a view and waits for this transaction never lets go, so the transaction has to. */
  private async dispatchOrRestart(sql: string, parameters?: unknown[]): Promise<unknown> {
    for (let restarts = 0; ; restarts++) {
      try {
        return await this.dispatch(sql, parameters)
      } catch (error) {
        if (!(error instanceof Standoff) || !this.repeatable || restarts === MAX_RESTARTS) throw error
        warn(
          this.run.dataSource,
          'A reader holds a view and waits for the migration, whose SQL starts over with its locks taken first.',
        )
        for (const oid of error.relations) this.contested.add(oid)
        if (this.transaction) await this.replay(this.journal.entries!, error)
      }
    }
  }

  /** The migration's code has acted on the first results, so any other result fails the transaction. */
  private async replay(entries: readonly Entry[], standoff: Standoff): Promise<void> {
    const { client } = this.run
    const resend = async (some: readonly Entry[]): Promise<void> => {
      for (const { sql, parameters, outcome } of some) {
        if (outcomeOf(await this.dispatch(sql, parameters)) !== outcome) throw standoff
      }
    }
    // SET TRANSACTION has to come before any query.
    const opening = entries.findIndex(({ sql }, position) => position > 0 && !statementsIn(sql)[0]?.sets)
    await this.dispatch('ROLLBACK')
    try {
      await resend(opening < 0 ? entries : entries.slice(0, opening))
      await lockFirst(this.run, this.contested)
      await resend(opening < 0 ? [] : entries.slice(opening))
    } catch (error) {
      // Half a replay must never commit, even if the migration's code catches the error.
      await client.query("SELECT 'aborted'::int").catch(() => {})
      throw error
    }
  }

  private async dispatch(sql: string, parameters?: unknown[]): Promise<unknown> {
    const send: Send = () => this.run.client.query(sql, parameters)
    // DDL takes no parameters.
    const statements: Statement[] = parameters?.length ? [{ sql }] : statementsIn(sql)
    const begins = !this.transaction && statements[0]?.control === 'begin'
    if (begins) this.journal.open()
    const result = await (statements.length === 1
      ? this.execute(statements[0]!, send)
      : this.executeAll(statements, send))
    this.journal.record(sql, parameters, result)
    return result
  }

  private async executeAll(statements: readonly Statement[], send: Send): Promise<unknown> {
    let split = false
    for (const statement of statements) split ||= await this.matters(statement)
    if (!split) return send()

    const oneByOne: Send = async () => {
      const results: unknown[] = []
      for (const statement of statements) {
        results.push(await this.execute(statement, () => this.run.client.query(statement.sql)))
      }
      return results
    }
    // The server would have run them as one transaction.
    if (!statements.some(({ control }) => control))
      return this.transaction ? oneByOne() : this.inOwnTransaction(oneByOne, send)

    // Part of this query may be committed by the time that it fails, so it is never sent again.
    this.journal.close()
    return oneByOne().catch((error: unknown) => {
      throw error instanceof Standoff ? inContext('The query cannot start over.', error) : error
    })
  }

  private async matters(statement: Statement): Promise<boolean> {
    return (
      Boolean(statement.control ?? statement.reshapes) ||
      (await this.needsCare(statement)) ||
      (await this.watchlist.toLock(statement)).length > 0
    )
  }

  private async needsCare(statement: Statement): Promise<boolean> {
    return this.stepAside.concerns(statement) || this.watchlist.isRisky(statement)
  }

  private async execute(statement: Statement, send: Send): Promise<unknown> {
    const { run, stepAside, watchlist } = this
    if (statement.control) return this.control(statement, send)
    const careful = await this.needsCare(statement)
    if (careful && !this.transaction) return this.inOwnTransaction(() => this.execute(statement, send), send)

    const relations = this.transaction ? await watchlist.toLock(statement) : []
    if (relations.length > 0) await lockAhead(run, statement, relations, this.repeatable)
    watchlist.markLocked(relations)
    const result = await (careful
      ? stepAside.execute(statement, send, this.transaction === 'migration')
      : send())
    stepAside.ran(statement)
    if (statement.reshapes || (careful && stepAside.isUnderway)) watchlist.invalidate()
    return result
  }

  private async control({ control, chains }: Statement, send: Send): Promise<unknown> {
    if (control === 'commit') await this.stepAside.beforeCommit(true)
    try {
      const result = await send()
      if (control === 'begin') this.transaction = 'migration'
      if (control === 'rollbackTo') await this.stepAside.rolledBackToSavepoint()
      return result
    } finally {
      if (control === 'commit' || control === 'rollback') this.ended(chains)
      if (control === 'rollbackTo') this.watchlist.reset()
    }
  }

  /** Without a transaction, one query and the views' way out and back are still all or nothing. */
  private async inOwnTransaction(work: Send, unguarded: Send): Promise<unknown> {
    const { client } = this.run
    await client.query('BEGIN')
    this.transaction = 'own'
    try {
      await lockFirst(this.run, this.contested)
      const result = await work()
      await this.stepAside.beforeCommit(false)
      await client.query('COMMIT')
      return result
    } catch (error) {
      await client.query('ROLLBACK').catch(() => {})
      if (NEEDS_NO_TRANSACTION.includes(sqlState(error)!)) return unguarded()
      throw error
    } finally {
      this.ended()
    }
  }

  private ended(chains = false): void {
    if (!chains) this.transaction = undefined
    this.journal.close()
    this.stepAside.transactionEnded()
    this.watchlist.reset()
  }
}
