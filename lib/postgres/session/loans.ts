// A view's `sql` function may query its data source through an import, and not through the argument that it is given.
// So it is told by its context which connection its queries get: a second one could wait for ever for a transaction of
// the caller's, and a replica may lack the rows that a migration has just written.
import { AsyncLocalStorage } from 'node:async_hooks'
import type { DataSource, QueryRunner } from 'typeorm'

/** The runner that some code gets for all its queries. Without one, it gets any connection to the primary. */
export interface Loan {
  readonly dataSource: DataSource
  readonly runner?: QueryRunner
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
export async function withLoan<T>({ dataSource, runner }: Loan, work: () => Promise<T>): Promise<T> {
  bypassCacheInLoans(dataSource)
  const context = new AsyncLocalStorage<Loan>()
  contexts.add(context)
  try {
    const unreleasable = runner && Object.create(runner, { release: { value: async () => {} } })
    return await context.run({ dataSource, runner: unreleasable }, work)
  } finally {
    contexts.delete(context)
    context.disable()
  }
}
