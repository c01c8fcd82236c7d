// The connection of a rehearsal holds one real transaction, which is never committed. Each transaction that the deploy
// opens on it is a savepoint, and so is each statement that it sends outside one. The deploy's code cannot tell.
import type { Client } from 'pg'
import { messageOf } from '../../errors/error'
import { type Call, canBeSplit } from '../../migrate/calls'
import { plainReader, type Reader } from '../../postgres/catalog/reader'
import { sqlState } from '../../postgres/session/server-errors'
import { hasControl, type Statement, statementsIn } from '../../postgres/sql/statement'
import { type ClientQuery, type Interceptor, queryThrough } from '../../typeorm/intercept'
import { ALL_IMMEDIATE, constraintStatements, LocalSettings } from './commit-effects'

const SAVEPOINT = 'pgviews_rehearsal'
const UNDO = `ROLLBACK TO ${SAVEPOINT}; RELEASE ${SAVEPOINT}`
const ABORTED = '25P02'

/** A COMMIT runs the query of a cursor that is to outlast it. This one fails, so the server itself refuses to commit. */
const NEVER = 'a rehearsal is never committed'
const BEGIN = `BEGIN ISOLATION LEVEL READ COMMITTED;
  DECLARE ${SAVEPOINT} CURSOR WITH HOLD FOR SELECT pg_catalog.current_setting('${NEVER}')`

const COMMITS = 'commits'
/** What it says of a migration if a statement which a deploy sends outside any transaction fails with this SQLSTATE. */
const NEEDS_NO_TRANSACTION: Record<string, string> = {
  '25001': 'has a statement that cannot run inside a transaction',
  '2D000': COMMITS,
}

const MAY_CONTROL = /\b(BEGIN|START|COMMIT|END|ABORT|ROLLBACK|TRANSACTION)\b/i

function isBoundary({ control }: Statement): boolean {
  return control === 'begin' || control === 'commit' || control === 'rollback'
}

/** A savepoint cannot have an isolation level of its own. */
function setsIsolation({ sql }: Statement): boolean {
  return /^SET\s+TRANSACTION\b/i.test(sql)
}

/** What the connection asks of the rehearsal. */
export interface Director {
  /** Whether the first migration has begun, and whether a migration's own code is running. */
  hasBegun(): boolean
  isMigrating(): boolean
  /** Ends the rehearsal and the connection, because of what the migration does. Gives the error to throw. */
  stop(what: string): Error
  /** Throws if the rehearsal was interrupted. */
  checkCancelled(): void
}

export class RehearsalConnection implements Interceptor {
  /** Reads in the real transaction. */
  readonly read: Reader
  private readonly direct: Client
  private readonly settings: LocalSettings
  /** The deploy's open transaction, and whether a migration's own code began it. */
  private transaction?: { readonly isMigrations: boolean }
  private queue: Promise<unknown> = Promise.resolve()
  private unanswered = 0

  constructor(
    private readonly client: Client,
    private readonly director: Director,
  ) {
    this.direct = { query: client.query.bind(client) } as Client
    this.read = plainReader(this.direct)
    this.settings = new LocalSettings(this.read)
  }

  get isIdle(): boolean {
    return this.unanswered === 0
  }

  /** Opens the real transaction, runs `setUp` in it, and takes over the client for good. */
  async open(setUp: string): Promise<void> {
    await this.direct.query(`${BEGIN}; ${setUp}`)
    const query = (given: ClientQuery, ...rest: unknown[]): unknown =>
      queryThrough(this, this.direct, given, ...rest)
    this.client.query = query as Client['query']
  }

  /** Rolls back and disconnects, so that nothing that a migration has left running can send more. */
  async close(): Promise<void> {
    await this.enqueue(() => this.direct.query('ROLLBACK').finally(() => this.client.end())).catch(() => {})
  }

  query(sql: string, call: Call): Promise<unknown> {
    return this.enqueue(async () => {
      this.director.checkCancelled()
      const statements = await this.takeApart(sql)
      if (!statements) return this.send(sql, call)
      const results = []
      for (const statement of statements) results.push(await this.execute(statement, call))
      return results.length > 1 ? results : results[0]
    })
  }

  stream(sql: string, start: () => void): void {
    const refuseControl = async (): Promise<void> => {
      if (await this.takeApart(sql)) this.director.stop('begins or ends a transaction in a stream')
    }
    void this.enqueue(() => refuseControl().finally(start)).catch(() => {})
  }

  private enqueue<T>(work: () => Promise<T>): Promise<T> {
    this.unanswered++
    const result = this.queue.then(work).finally(() => this.unanswered--)
    this.queue = result.catch(() => {})
    return result
  }

  /** The statements of a text, if one of them must not reach the server. */
  private async takeApart(sql: string): Promise<Statement[] | undefined> {
    if (!MAY_CONTROL.test(sql)) return undefined
    const statements: Statement[] = []
    for await (const statement of statementsIn(sql)) statements.push(statement)
    const hidesControl = ({ kind, sql: rest }: Statement): boolean => kind === 'code' && hasControl(rest)
    if (statements.some(hidesControl) || !(await canBeSplit(this.direct, sql)))
      throw this.director.stop('sends SQL that cannot be taken apart, and that may commit')
    return statements.some((one) => isBoundary(one) || setsIsolation(one)) ? statements : undefined
  }

  private async execute(statement: Statement, call: Call): Promise<unknown> {
    const { control, chains, sql } = statement
    if (!isBoundary(statement) && !setsIsolation(statement)) return this.send(sql, call)
    if (control === 'commit' && this.director.isMigrating() && !this.transaction?.isMigrations)
      throw this.director.stop(COMMITS)
    if (control === 'commit' && this.transaction) await this.commit()
    if (control === 'rollback' && this.transaction) await this.rollBack()
    if (chains || (control === 'begin' && !this.transaction)) await this.begin()
    return this.direct.query('')
  }

  private async send(sql: string, call: Call): Promise<unknown> {
    const isAlone = !this.transaction
    if (isAlone) await this.begin()
    let result: unknown
    try {
      await this.settings.watch(sql)
      result = await call.send(
        ALL_IMMEDIATE.test(sql) ? (await constraintStatements(this.read)).fire.join() : sql,
      )
    } catch (error) {
      const what = messageOf(error).includes(NEVER)
        ? COMMITS
        : isAlone && NEEDS_NO_TRANSACTION[sqlState(error)!]
      if (what) throw this.director.stop(what)
      if (isAlone) await this.rollBack()
      throw error
    }
    if (isAlone) await this.commit()
    return result
  }

  private async begin(): Promise<void> {
    await this.direct.query(`SAVEPOINT ${SAVEPOINT}`)
    this.transaction = { isMigrations: this.director.isMigrating() }
  }

  private async commit(): Promise<void> {
    try {
      // The first migration must find the constraints as a new transaction does.
      const { fire = [], defer = [] } = this.director.hasBegun() ? await constraintStatements(this.read) : {}
      await this.direct.query([...fire, ...defer, ...this.settings.end(), `RELEASE ${SAVEPOINT}`].join(';'))
      this.transaction = undefined
    } catch (error) {
      // As for PostgreSQL, a commit that fails is a rollback, and that of a failed transaction is no error.
      await this.rollBack()
      if (sqlState(error) !== ABORTED) throw error
    }
  }

  private async rollBack(): Promise<void> {
    this.transaction = undefined
    this.settings.end()
    await this.direct.query(UNDO)
  }
}
