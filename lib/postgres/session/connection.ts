import type { Client } from 'pg'
import type { DataSource, QueryRunner } from 'typeorm'
import { PgViewsError } from '../../errors/error'
import { onConnection, sqlState } from './server-errors'

/** Ends a connection whose state is unknown. The pool then discards it, and the server rolls back what is open. */
export function destroy(connection: Pick<Client, 'end'>): void {
  void connection.end().catch(() => {})
}

/** A stand-in for `pg`, such as typeorm-pglite, gives only the last result of several statements, and shares one session. */
export function requireClient(connection: unknown): Client {
  if (typeof (connection as Partial<Client>).getTypeParser === 'function') return connection as Client
  throw new PgViewsError('INVALID_DATA_SOURCE', {
    problem:
      "The data source's driver does not give connections of the package pg, which pgviews-typeorm needs.",
    nextStep: 'For PGlite, serve it with @electric-sql/pglite-socket, and connect with poolSize: 1.',
  })
}

/**
 * The runner's connection, for this package's own SQL. Nothing is sent once the runner is released, since the pool may
 * have given its connection to another caller.
 *
 * After a failure that is not the server's answer, such as the driver's `query_timeout`, the statement may still be
 * running, and `pg` would drop a ROLLBACK that waits too long behind it. So the connection is destroyed.
 */
export async function clientOf(runner: QueryRunner): Promise<Client> {
  if (runner.isReleased) {
    throw new PgViewsError('INVALID_DATA_SOURCE', {
      problem: 'The query runner of this entity manager has been released.',
      nextStep: 'Await the call inside its transaction, or call pgViews(dataSource).',
    })
  }
  const connection = requireClient(await onConnection(runner.connect()))
  const send = async (...args: Parameters<Client['query']>): Promise<unknown> => {
    if (runner.isReleased) throw new Error('the connection is lost, or its query runner was released')
    try {
      return await connection.query(...args)
    } catch (error) {
      if (!sqlState(error) && !(error instanceof PgViewsError)) destroy(connection)
      throw error
    }
  }
  const query = (...args: Parameters<Client['query']>): Promise<unknown> => onConnection(send(...args))
  return {
    query,
    end: () => connection.end(),
    getTypeParser: (type) => connection.getTypeParser(type),
  } as Client
}

/** Runs `work` on the caller's connection, or else on one to the primary. It begins no transaction. */
export async function withClient<T>(
  dataSource: DataSource,
  given: QueryRunner | undefined,
  work: (client: Client) => Promise<T>,
): Promise<T> {
  const runner = given ?? dataSource.createQueryRunner('master')
  try {
    return await work(await clientOf(runner))
  } finally {
    if (!given) await runner.release()
  }
}
