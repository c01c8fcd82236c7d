import type { Client } from 'pg'
import type { DataSource, QueryRunner } from 'typeorm'
import { placeViews } from '../../declare/declared-view'
import type { QueryResult } from '../../declare/options'
import type { Queries } from '../../declare/parse-queries'
import { type QueryTexts, resolveQueryTexts } from '../../declare/resolve-query'
import { whileLent } from '../../postgres/session/lent-runner'
import { withSavepoint } from '../../postgres/session/savepoint'
import { type SessionOptions, type SessionScope, withSession } from '../../postgres/session/session'
import type { Storage } from '../storage'
import type { Transactions } from './attempts'
import type { SharedState, ViewSession } from './view-session'

/** What an operation, such as a sync or a refresh, is called with. */
export interface Scope extends SessionScope {
  readonly shared: SharedState
  readonly storage: Storage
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
  return withSession(scope, shared.monitor, options, (session) =>
    work(Object.assign(session, { shared }, placeViews(shared.declared, session.defaultSchema))),
  )
}

export function transactionsIn(scope: Scope, options: SessionOptions): Transactions {
  return { isNested: scope.nested, transact: (work) => withViewSession(scope, options, work) }
}

/** The data source, with all its queries on this runner. */
function boundTo(dataSource: DataSource, borrowed: QueryRunner): DataSource {
  return Object.create(dataSource, {
    createQueryRunner: { value: () => borrowed },
    manager: { value: dataSource.createEntityManager(borrowed) },
  })
}

/**
 * Runs the views' `sql` functions. Do this before taking a connection, since they may need one.
 * With the caller's runner they use that: another connection could wait for its locks for ever.
 */
export async function queryTextsIn({ dataSource, shared, runner, nested }: Scope): Promise<QueryTexts> {
  const views = shared.declared
  if (!runner) return resolveQueryTexts(views, dataSource)
  const borrowed: QueryRunner = Object.create(runner, { release: { value: async () => {} } })
  const bound = boundTo(dataSource, borrowed)
  const client = (await runner.connect()) as Client
  const onRunner = views.map(({ target, source }) => {
    if (typeof source !== 'function') return { target, source }
    const call = (): Promise<QueryResult> => whileLent(borrowed, async () => source(bound))
    // A function whose query fails must not take the caller's transaction with it.
    return { target, source: nested ? () => withSavepoint(client, call) : call }
  })
  return resolveQueryTexts(onRunner, bound)
}

export async function queriesIn(scope: Scope): Promise<Queries> {
  const { parseQueries } = await import('../../declare/parse-queries')
  return parseQueries(await queryTextsIn(scope))
}
