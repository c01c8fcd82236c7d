// A user's function may query its data source through an import, and not through the argument that it is given. Inside
// a transaction, that second connection could wait for the first for ever. So the function's queries get the first.
import { AsyncLocalStorage } from 'node:async_hooks'
import type { DataSource, QueryRunner } from 'typeorm'

/** A loan has a context of its own, which is turned off afterwards, since each slows down all promises. */
const loans = new Set<AsyncLocalStorage<QueryRunner>>()

/** Runs `work`, for which `createQueryRunner()` of the runner's data source gives this runner. */
export async function whileLent<T>(runner: QueryRunner, work: () => Promise<T>): Promise<T> {
  const loan = new AsyncLocalStorage<QueryRunner>()
  loans.add(loan)
  try {
    return await loan.run(runner, work)
  } finally {
    loans.delete(loan)
    loan.disable()
  }
}

/** The runner that is lent to the calling code, if one is. */
export function lentRunner(dataSource: DataSource): QueryRunner | undefined {
  return Array.from(loans, (loan) => loan.getStore()).find(
    (runner) => runner?.manager.connection === dataSource,
  )
}
