// A user's function may query its data source through an import, and not through the argument that it is given. A second
// connection could wait for a transaction of the first for ever, or lead to a replica. So its queries get one runner.
import { AsyncLocalStorage } from 'node:async_hooks'
import type { DataSource, QueryRunner } from 'typeorm'

/** A loan has a context of its own, which is turned off afterwards, since each slows down all promises. */
const loans = new Set<AsyncLocalStorage<QueryRunner>>()
const bypassed = new WeakSet<object>()

/** The runner that is lent to the calling code, if one is. */
export function lentRunner(dataSource: DataSource): QueryRunner | undefined {
  return Array.from(loans, (loan) => loan.getStore()).find(
    (runner) => runner?.manager.connection === dataSource,
  )
}

/** TypeORM's query cache may hold rows from before a migration, and must not get rows that are not committed yet. */
function bypassCacheInLoans(dataSource: DataSource): void {
  const cache = dataSource.queryResultCache
  if (!cache || bypassed.has(cache)) return
  bypassed.add(cache)
  const { getFromCache, storeInCache } = cache
  cache.getFromCache = async (...args) =>
    lentRunner(dataSource) ? undefined : getFromCache.apply(cache, args)
  cache.storeInCache = async (...args) =>
    lentRunner(dataSource) ? undefined : storeInCache.apply(cache, args)
}

/** Runs `work`, for which `createQueryRunner()` of the runner's data source gives this runner, and no query is cached. */
export async function whileLent<T>(runner: QueryRunner, work: () => Promise<T>): Promise<T> {
  bypassCacheInLoans(runner.manager.connection)
  const loan = new AsyncLocalStorage<QueryRunner>()
  loans.add(loan)
  try {
    const methods = { connect: { value: () => runner.connect() }, release: { value: async () => {} } }
    return await loan.run(Object.create(runner, methods), work)
  } finally {
    loans.delete(loan)
    loan.disable()
  }
}
