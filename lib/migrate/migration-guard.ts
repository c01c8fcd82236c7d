import type { Client } from 'pg'
import type { DataSource, QueryRunner } from 'typeorm'
import { sqlState } from '../apply/failures'
import { withSession } from '../apply/session'
import { awaitTurns, TURN } from '../apply/turns'
import { plainReader } from '../catalog/reader'
import { type Statement, statementsIn } from '../sql/statement'
import type { MigrationOptions } from '../sync-options'
import { readHistory } from './history'
import type { Run } from './run'
import { StepAside } from './step-aside'
import { Watchlist } from './watchlist'

/** The statement cannot run inside a transaction, or ends one itself. */
const NEEDS_NO_TRANSACTION = ['25001', '2D000']

type Send = () => Promise<unknown>

/** Stands between a migration and its connection, and sees every statement. The parser must be loaded. */
export class MigrationGuard {
  private readonly run: Run
  private readonly watchlist: Watchlist
  private readonly stepAside: StepAside
  /** `own` is one that this guard opened around a single query. */
  private transaction?: 'migration' | 'own'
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
    return this.inTurn(() => {
      this.yielded = false
      return this.dispatch(sql, parameters)
    })
  }

  /** For a sync or a refresh inside the migration, which finds the views in place and may change any. */
  yieldTo(send: Send): Promise<unknown> {
    return this.inTurn(async () => {
      if (!this.yielded) await this.stepAside.bringBack(false)
      this.yielded = true
      this.watchlist.invalidate()
      return send()
    })
  }

  private inTurn(work: Send): Promise<unknown> {
    const result = this.queue.then(work)
    this.queue = result.catch(() => {})
    return result
  }

  private async dispatch(sql: string, parameters?: unknown[]): Promise<unknown> {
    const { client } = this.run
    const send: Send = () => client.query(sql, parameters)
    // DDL takes no parameters.
    const statements = parameters?.length ? [{ sql }] : statementsIn(sql)
    if (statements.length === 1) return this.execute(statements[0]!, send)

    let split = false
    for (const statement of statements) split ||= await this.matters(statement)
    if (!split) return send()
    const oneByOne: Send = async () => {
      const results: unknown[] = []
      for (const statement of statements)
        results.push(await this.execute(statement, () => client.query(statement.sql)))
      return results
    }
    // The server would have run them as one transaction.
    return this.transaction || statements.some(({ control }) => control)
      ? oneByOne()
      : this.inOwnTransaction(oneByOne, send)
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
    if (statement.control) return this.control(statement, send)
    const careful = await this.needsCare(statement)
    if (careful && !this.transaction) return this.inOwnTransaction(() => this.execute(statement, send), send)

    if (this.transaction) await this.watchlist.lockAhead(statement)
    const result = await (careful
      ? this.stepAside.execute(statement, send, this.transaction === 'migration')
      : send())
    this.stepAside.ran(statement)
    if (statement.reshapes || (careful && this.stepAside.hasLifted)) this.watchlist.invalidate()
    return result
  }

  private async control({ control, chains }: Statement, send: Send): Promise<unknown> {
    if (control === 'commit' && this.stepAside.hasLifted) await this.stepAside.bringBack(await this.isFinal())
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
      const result = await work()
      await this.stepAside.bringBack(false)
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

  /** Whether the tables are now as the declarations expect them, with nothing more to come. */
  private async isFinal(): Promise<boolean> {
    const { kind, read, dataSource } = this.run
    return kind === 'synchronize' || (kind === 'migrate' && (await readHistory(read, dataSource)).complete)
  }

  private ended(chains = false): void {
    if (!chains) this.transaction = undefined
    this.stepAside.transactionEnded()
    this.watchlist.reset()
  }
}
