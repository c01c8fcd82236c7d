import type { Client, QueryResult } from 'pg'
import type { DataSource, QueryRunner } from 'typeorm'
import { PgViewsError } from '../../errors/error'
import { readBlockers } from '../catalog/blockers'
import { type Environment, readEnvironment } from '../catalog/environment'
import {
  asJson,
  catalogReader,
  plainReader,
  quickReader,
  type Reader,
  unqualifiedReader,
  withPreparedReads,
} from '../catalog/reader'
import { identifier, type Name } from '../sql/name'
import { lockTimeoutSetting, setLocally, STALL_LIMIT } from '../sql/settings'
import { clientOf, destroy } from './connection'
import { warn } from './log'
import { type Activity, closedError, type Monitor } from './monitor'
import { Outbox } from './outbox'
import { withSavepoint } from './savepoint'
import { cancelledError, isLockFailure, lockFault, sessionFailure } from './server-errors'

/** Where a session runs: on a connection of its own, or on the caller's. */
export interface SessionScope {
  readonly dataSource: DataSource
  readonly runner?: QueryRunner
  /** The runner is in a transaction, which the session joins. */
  readonly nested?: boolean
  /** How the connection found names before a migration, which may have changed that since. */
  readonly origin?: { readonly searchPath: string; readonly currentSchema: string | null }
}

/** What the work of a session gives to have it rolled back, and its locks released, though nothing has failed. */
export const ROLL_BACK = Symbol('roll back')

const DEFAULT_LOCK_TIMEOUT = 60_000

export function configuredSchema({ options }: DataSource): string | undefined {
  return 'schema' in options ? options.schema : undefined
}

export function noSchemaError(): PgViewsError {
  return new PgViewsError('INVALID_DATA_SOURCE', {
    problem: 'The connection has no current schema.',
    nextStep: "Set the data source's schema, or a search_path with a schema that this role may use.",
  })
}

/**
 * One transaction on one connection. It talks to `pg` directly: TypeORM would log every catalog read,
 * and every lock attempt as an error.
 */
export class Session {
  /** For catalog reads that print names or definitions. */
  readonly read: Reader
  /** For reads that depend on the search path, or must keep their effect. */
  readonly readPlain: Reader
  /** For large catalog reads that depend on the search path. */
  readonly readQuickly: Reader
  /** For definitions that are to be read back under this search path. */
  readonly readUnqualified: Reader
  /** `readPlain` for a read that may fail, and must not end the transaction. */
  readonly readInSavepoint: Reader = async (query) =>
    JSON.parse((await this.executeInSavepoint(asJson(query))).rows[0].rows)
  readonly outbox: Outbox
  private readonly client: Client
  /** The schema of `pgviews_metadata`, and of views that name none. */
  readonly defaultSchema: string
  readonly searchPath: string

  constructor(
    readonly dataSource: DataSource,
    private readonly connection: Client,
    readonly environment: Environment,
    readonly lockTimeout: number,
    private readonly activity: Activity,
    private readonly monitor: Monitor,
    origin: SessionScope['origin'],
  ) {
    this.outbox = new Outbox(connection)
    const client = (this.client = this.outbox.client)
    this.read = catalogReader(client)
    this.readUnqualified = unqualifiedReader(client)
    this.readPlain = plainReader(client)
    this.readQuickly = quickReader(client)
    const schema = configuredSchema(dataSource)
    const defaultSchema = schema ?? origin?.currentSchema ?? environment.currentSchema
    if (defaultSchema === null) throw noSchemaError()
    this.defaultSchema = defaultSchema
    const path = [schema && identifier(schema), origin?.searchPath ?? environment.settings.search_path]
    this.searchPath = path.filter((part) => part && part !== '""').join(', ')
  }

  /** Says what the session does next, for progress and for errors. `awaited` are the relations that it will lock. */
  announce(doing: string, awaited: readonly Name[] = []): void {
    if (doing !== this.activity.doing) Object.assign(this.activity, { doing, awaited, since: Date.now() })
  }

  async execute(sql: string): Promise<QueryResult[]> {
    if (this.monitor.cancelled) throw cancelledError(this.activity.doing)
    return [await this.client.query({ text: sql })].flat()
  }

  /** Runs statements in one round trip, with another limit in milliseconds on their wait for each lock. */
  async executeWithLockTimeout(limit: number, statements: readonly string[]): Promise<void> {
    const [before, after] = [limit, this.lockTimeout].map((ms) => setLocally(lockTimeoutSetting(ms)))
    await this.execute([before, ...statements, after].join(';\n'))
  }

  /** Sends what waits in the outbox. */
  async flush(): Promise<void> {
    if (!this.outbox.isEmpty) await this.execute('')
  }

  /** Runs one statement, and undoes it if it fails, in one round trip. It must be sure to parse. */
  async executeInSavepoint(sql: string): Promise<QueryResult> {
    try {
      return (await this.execute(`SAVEPOINT pgviews_one; ${sql}; RELEASE pgviews_one`))[1]!
    } catch (error) {
      await this.execute('ROLLBACK TO pgviews_one; RELEASE pgviews_one').catch(() => {})
      throw error
    }
  }

  /** What the application gets for a value of the type with this OID. Nothing if the text is no such value. */
  parseAs(type: number, text: string): unknown {
    try {
      return this.connection.getTypeParser(type)(text)
    } catch {
      return undefined
    }
  }

  warn(message: string): void {
    warn(this.dataSource, message)
  }

  /** For catalog reads that are to be repeated while others wait. */
  withPreparedReads<T>(work: (read: Reader) => Promise<T>): Promise<T> {
    return withPreparedReads(this.client, (read) => this.savepoint(() => work(read)))
  }

  /** Undoes `work`, and lets go of its locks, if it fails. */
  savepoint<T>(work: () => Promise<T>): Promise<T> {
    return withSavepoint(this.client, work)
  }

  /** Runs `work` in a savepoint and undoes it, unless it succeeds and `keep` says yes to its result. */
  withRollback<T>(work: () => Promise<T>, keep: (result: T) => boolean = () => false): Promise<T> {
    return withSavepoint(this.client, work, keep)
  }
}

function sessionSettings(
  { environment, lockTimeout, searchPath }: Session,
  { limitsStalls }: SessionOptions,
): Record<string, string> {
  return {
    search_path: searchPath,
    ...lockTimeoutSetting(lockTimeout),
    // So that a printed '{NULL}' is read back as it was meant.
    array_nulls: 'on',
    // The session idles between lock attempts, for longer than the application's own limit may allow.
    ...(limitsStalls ? STALL_LIMIT : { idle_in_transaction_session_timeout: '0' }),
    // Ends the build of a process that was killed, and with it that build's locks.
    ...(environment.checksClients && { client_connection_check_interval: '1000' }),
  }
}

export interface SessionOptions {
  readonly lockTimeout?: number
  /** The connection's own `lock_timeout`, if it has one, is a limit too. */
  readonly heedsConnection?: boolean
  /** The server ends the session if this process falls silent. */
  readonly limitsStalls?: boolean
}

function lockTimeoutOf({ lockTimeout, heedsConnection }: SessionOptions, environment: Environment): number {
  return heedsConnection && environment.lockTimeout > 0
    ? Math.min(environment.lockTimeout, lockTimeout ?? Infinity)
    : (lockTimeout ?? DEFAULT_LOCK_TIMEOUT)
}

/** Runs `work` in a transaction on the primary, or in a savepoint of the caller's. It is all or nothing. */
export async function withSession<T>(
  scope: SessionScope,
  monitor: Monitor,
  options: SessionOptions,
  work: (session: Session) => Promise<T>,
): Promise<T> {
  const { dataSource, nested, origin } = scope
  const runner = scope.runner ?? dataSource.createQueryRunner('master')
  const activity: Activity = { doing: 'connecting', since: Date.now(), awaited: [] }
  let client: Client | undefined

  const run = async (): Promise<T> => {
    const environment = await readEnvironment(plainReader(client!))
    const lockTimeout = lockTimeoutOf(options, environment)
    const session = new Session(dataSource, client!, environment, lockTimeout, activity, monitor, origin)
    activity.pid = environment.pid
    session.announce('reading the catalogs')
    session.outbox.add([setLocally(sessionSettings(session, options))])
    if (activity.transaction) activity.transaction.began = environment.began
    const result = await work(session)
    if (result === ROLL_BACK) return result
    if (nested) session.outbox.add([setLocally(environment.settings)])
    await session.flush()
    return result
  }

  const requireOpen = (): void => {
    if (monitor.cancelled) throw cancelledError(activity.doing)
    if (monitor.closed || !dataSource.isInitialized) throw closedError()
  }

  monitor.activities.add(activity)
  try {
    if (!nested) requireOpen()
    client = await clientOf(runner)
    if (nested) return await withSavepoint(client, run, (result) => result !== ROLL_BACK)
    requireOpen()
    activity.transaction = { runner, client }
    // Whatever the default level, each statement must see what was committed while it waited for a lock.
    await runner.startTransaction('READ COMMITTED')
    const result = await run()
    await (result === ROLL_BACK ? runner.rollbackTransaction() : runner.commitTransaction())
    return result
  } catch (error) {
    if (activity.isAbandoned) requireOpen()
    if (!nested && client && runner.isTransactionActive)
      await runner.rollbackTransaction().catch(() => destroy(client!))
    if (!isLockFailure(error)) throw sessionFailure(activity.doing, error)
    const blockers = await readBlockers(plainReader(client!), activity.awaited)
    throw new PgViewsError('LOCK_TIMEOUT', lockFault(activity.doing, blockers, error))
  } finally {
    monitor.activities.delete(activity)
    if (!scope.runner) await runner.release()
  }
}
