import { placeViews } from '../../declare/declared-view'
import type { QueryResult } from '../../declare/options'
import type { Queries } from '../../declare/parse-queries'
import { type QueryTexts, resolveQueryTexts } from '../../declare/resolve-query'
import { clientOf } from '../../postgres/session/connection'
import { Loan, withLoan } from '../../postgres/session/loans'
import type { Monitor } from '../../postgres/session/monitor'
import { type SessionOptions, type SessionScope, withSession } from '../../postgres/session/session'
import type { Storage } from '../storage'
import type { Transactions } from './attempts'
import type { SharedState, ViewSession } from './view-session'

/** What an operation, such as a sync or a refresh, is called with. */
export interface Scope extends SessionScope {
  readonly shared: SharedState
  readonly storage: Storage
  /** For sessions that are cancelled apart from the data source's others. */
  readonly monitor?: Monitor
  /** Gives the migration that the runner serves at this moment, if any. An operation has to borrow its connection. */
  readonly migration?: () => { lend<T>(work: (scope: Scope) => Promise<T>): Promise<T> } | undefined
}

/** Runs `work` in a transaction on the primary, or in a savepoint of the caller's. It is all or nothing. */
export function withViewSession<T>(
  scope: Scope,
  options: SessionOptions,
  work: (session: ViewSession) => Promise<T>,
): Promise<T> {
  const { shared } = scope
  const migration = scope.migration?.()
  if (migration) return migration.lend((borrowed) => withViewSession(borrowed, options, work))
  return withSession(scope, scope.monitor ?? shared.monitor, options, (session) =>
    work(Object.assign(session, { shared }, placeViews(shared.declared, session.defaultSchema))),
  )
}

export function transactionsIn(scope: Scope, options: SessionOptions): Transactions {
  return { isNested: scope.nested, transact: (work) => withViewSession(scope, options, work) }
}

/**
 * Runs the views' `sql` functions, with their queries on the caller's runner or else on the primary. Do this before
 * taking a connection, since they may need one.
 */
export async function queryTextsIn({ dataSource, shared, runner, nested }: Scope): Promise<QueryTexts> {
  // A runner that has been released is refused here, and not as a fault of each function.
  if (runner) await clientOf(runner)
  const views = shared.declared.map(({ target, source }) => {
    if (typeof source !== 'function') return { target, source }
    const call = (): Promise<QueryResult> =>
      withLoan(new Loan(dataSource, runner, nested), async () => source(dataSource))
    return { target, source: call }
  })
  return resolveQueryTexts(views, dataSource)
}

export async function queriesIn(scope: Scope): Promise<Queries> {
  const { parseQueries } = await import('../../declare/parse-queries')
  return parseQueries(await queryTextsIn(scope))
}
