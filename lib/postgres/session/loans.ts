// A view's `sql` function may query its data source through an import, and not through the argument that it is given.
// So it is told by its context which connection its queries get: a second one could wait for ever for a transaction of
// the caller's, and a replica may lack the rows that a migration has just written.
import { AsyncLocalStorage } from 'node:async_hooks'
import type { QueryResult } from 'pg'
import type { DataSource, QueryRunner } from 'typeorm'
import { clientOf } from './connection'

/** A savepoint gets a transaction ID, and with it one more lock, when something is written inside it. */
const SESSION_STATE = `SELECT
  (SELECT count(*) FROM pg_catalog.pg_locks WHERE pid = pg_backend_pid() AND locktype = 'transactionid') AS "transactionIds",
  (current_user, ARRAY(SELECT (name, setting) FROM pg_catalog.pg_settings WHERE source = 'session'))::text AS settings`

interface SessionState {
  readonly transactionIds: string
  readonly settings: string
}

async function refuseToBeginOrEnd(sql: string): Promise<void> {
  const { hasControl, statementsIn } = await import('../sql/statement')
  for await (const { control, sql: statement } of hasControl(sql) ? statementsIn(sql) : []) {
    if (control && control !== 'rollbackTo')
      throw new Error(`${statement} would act on the caller's transaction: use dataSource.transaction()`)
  }
}

/** The caller's connection, on which some code sends all its queries. Without one, it gets any connection to the primary. */
export class Loan {
  private readonly borrowers: QueryRunner[] = []
  /** The state at the loan's savepoint, which is set for its first query. */
  private atSavepoint?: Promise<SessionState | undefined>

  constructor(
    readonly dataSource: DataSource,
    private readonly lender?: QueryRunner,
    private readonly isInTransaction = false,
  ) {}

  /** Makes a new runner use the lent connection. Inside the caller's transaction, its own are savepoints. */
  lendTo(runner: QueryRunner): QueryRunner {
    const { lender, isInTransaction } = this
    if (!lender) return runner
    this.borrowers.push(runner)
    if (!isInTransaction) return Object.assign(runner, { connect: () => lender.connect() })
    const connect = async (): Promise<unknown> => {
      // A query that fails must not take the caller's transaction with it.
      await (this.atSavepoint ??= this.setSavepoint())
      return lender.connect()
    }
    const send = runner.query.bind(runner) as (sql: string, ...rest: unknown[]) => Promise<unknown>
    const query = (sql: string, ...rest: unknown[]): Promise<unknown> =>
      refuseToBeginOrEnd(sql).then(() => send(sql, ...rest))
    return Object.assign(runner, { connect, query, isTransactionActive: true, transactionDepth: 1 })
  }

  /** Leaves the connection as the caller had it, and no runner that could still send on it. */
  async end(): Promise<void> {
    const isLeftOpen = !this.isInTransaction && this.borrowers.some((runner) => runner.isTransactionActive)
    for (const runner of this.borrowers) await runner.release()
    if (isLeftOpen) await this.send('ROLLBACK')
    if (!this.atSavepoint) return
    const isKept = await this.hasOnlyWritten().catch(() => false)
    await this.send(`${isKept ? '' : 'ROLLBACK TO pgviews_loan; '}RELEASE pgviews_loan`)
  }

  /**
   * RELEASE would pass on to the caller what SET LOCAL has set, and PostgreSQL does not list custom settings. So the
   * savepoint is kept only for what was written in it.
   */
  private async hasOnlyWritten(): Promise<boolean> {
    const [before, now] = [await this.atSavepoint, await this.readState()]
    return now.settings === before?.settings && now.transactionIds !== before.transactionIds
  }

  /** Gives no state to a role that may not read it. */
  private async setSavepoint(): Promise<SessionState | undefined> {
    await this.send('SAVEPOINT pgviews_loan')
    return this.readState().catch(() => this.send('ROLLBACK TO pgviews_loan').then(() => undefined))
  }

  private async readState(): Promise<SessionState> {
    return (await this.send(SESSION_STATE)).rows[0] as SessionState
  }

  private async send(sql: string): Promise<QueryResult> {
    return (await clientOf(this.lender!)).query({ text: sql })
  }
}

/** A loan has a context of its own, which is turned off afterwards, since each slows down all promises. */
const contexts = new Set<AsyncLocalStorage<Loan>>()
const bypassed = new WeakSet<object>()

/** The loan that the calling code has, if any. */
export function currentLoan(dataSource: DataSource): Loan | undefined {
  return Array.from(contexts, (context) => context.getStore()).find((loan) => loan?.dataSource === dataSource)
}

/** TypeORM's query cache may hold rows from before a migration, and must not get rows that are not committed yet. */
function bypassCacheInLoans(dataSource: DataSource): void {
  const cache = dataSource.queryResultCache
  if (!cache || bypassed.has(cache)) return
  bypassed.add(cache)
  const { getFromCache, storeInCache } = cache
  cache.getFromCache = async (...args) =>
    currentLoan(dataSource) ? undefined : getFromCache.apply(cache, args)
  cache.storeInCache = async (...args) =>
    currentLoan(dataSource) ? undefined : storeInCache.apply(cache, args)
}

/** Runs `work`, for which `createQueryRunner()` follows the loan, and no query is cached. */
export async function withLoan<T>(loan: Loan, work: () => Promise<T>): Promise<T> {
  bypassCacheInLoans(loan.dataSource)
  const context = new AsyncLocalStorage<Loan>()
  contexts.add(context)
  try {
    return await context.run(loan, work)
  } finally {
    contexts.delete(context)
    context.disable()
    await loan.end()
  }
}
