// A view's `sql` function may query its data source through an import, and not through the argument that it is given.
// So it is told by its context which connection its queries get: a second one could wait for ever for a transaction of
// the caller's, and a replica may lack the rows that a migration has just written.
import { AsyncLocalStorage } from 'node:async_hooks'
import type { DataSource, QueryRunner } from 'typeorm'
import { clientOf } from './connection'

/** The caller's connection, on which some code sends all its queries. Without one, it gets any connection to the primary. */
export class Loan {
  private readonly borrowers: QueryRunner[] = []
  private savepoint?: Promise<unknown>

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
    const connect = async (): Promise<unknown> => {
      // A query that fails must not take the caller's transaction with it.
      if (isInTransaction) await (this.savepoint ??= this.send('SAVEPOINT pgviews_loan'))
      return lender.connect()
    }
    return Object.assign(
      runner,
      { connect },
      isInTransaction && { isTransactionActive: true, transactionDepth: 1 },
    )
  }

  /** Leaves the connection as the caller had it, and no runner that could still send on it. */
  async end(): Promise<void> {
    const isLeftOpen = !this.isInTransaction && this.borrowers.some((runner) => runner.isTransactionActive)
    for (const runner of this.borrowers) await runner.release()
    if (isLeftOpen) await this.send('ROLLBACK')
    await this.savepoint?.then(() =>
      this.send('RELEASE pgviews_loan').catch(() =>
        this.send('ROLLBACK TO pgviews_loan; RELEASE pgviews_loan'),
      ),
    )
  }

  private async send(sql: string): Promise<unknown> {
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
