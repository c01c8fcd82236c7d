import type { Client } from 'pg'
import type { DataSource, QueryRunner } from 'typeorm'
import type { Queries } from '../../declare/parse-queries'
import { declaredViews } from '../../declare/registry'
import { type QueryTexts, resolveQueryTexts } from '../../declare/resolve-query'
import { withSavepoint } from '../../postgres/session/savepoint'

/** Where an operation runs: on a connection of its own, or on the caller's. */
export interface Scope {
  readonly dataSource: DataSource
  readonly runner?: QueryRunner
  /** The runner is in a transaction, which the operation joins. */
  readonly nested?: boolean
  /** How the connection found names before a migration, which may have changed that since. */
  readonly origin?: { readonly searchPath: string; readonly currentSchema: string | null }
}

type Lender = <T>(work: (scope: Scope) => Promise<T>) => Promise<T>

/** While a runner serves a migration, an operation that is called with it has to borrow its connection. */
export const lenders = new WeakMap<QueryRunner, () => Lender | undefined>()

export function configuredSchema({ options }: DataSource): string | undefined {
  return 'schema' in options ? options.schema : undefined
}

/** The data source, with all its queries on this runner. */
function boundTo(dataSource: DataSource, runner: QueryRunner): DataSource {
  const borrowed: QueryRunner = Object.create(runner, { release: { value: async () => {} } })
  return Object.create(dataSource, {
    createQueryRunner: { value: () => borrowed },
    manager: { value: dataSource.createEntityManager(borrowed) },
  })
}

/**
 * Runs the views' `sql` functions. Do this before taking a connection, since they may need one.
 * With the caller's runner they use that: another connection could wait for its locks for ever.
 */
export async function queryTextsIn({ dataSource, runner, nested }: Scope): Promise<QueryTexts> {
  const views = declaredViews(dataSource)
  if (!runner) return resolveQueryTexts(views, dataSource)
  const bound = boundTo(dataSource, runner)
  if (!nested) return resolveQueryTexts(views, bound)

  // A function whose query fails must not take the caller's transaction with it.
  const client = (await runner.connect()) as Client
  const guarded = views.map(({ target, source }) => ({
    target,
    source: typeof source === 'function' ? () => withSavepoint(client, async () => source(bound)) : source,
  }))
  return resolveQueryTexts(guarded, bound)
}

export async function queriesIn(scope: Scope): Promise<Queries> {
  const { parseQueries } = await import('../../declare/parse-queries')
  return parseQueries(await queryTextsIn(scope))
}
