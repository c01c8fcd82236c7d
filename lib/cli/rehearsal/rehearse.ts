// A rehearsal is a deploy on a connection that cannot commit, with a plan in place of the sync at its end.
import type { Client } from 'pg'
import { type DataSource, MigrationExecutor, type QueryRunner } from 'typeorm'
import { faultsIn, messageOf, PgViewsError } from '../../errors/error'
import { closingSync } from '../../migrate/closing-sync'
import { readExclusiveLocks } from '../../postgres/catalog/blockers'
import { type Environment, readEnvironment } from '../../postgres/catalog/environment'
import { plainReader } from '../../postgres/catalog/reader'
import { sleep } from '../../postgres/session/clock'
import { requireClient } from '../../postgres/session/connection'
import { cancelledError, isUncommittedEnumValue } from '../../postgres/session/server-errors'
import type { Activity } from '../../postgres/session/monitor'
import { lockTimeoutSetting, setLocally } from '../../postgres/sql/settings'
import { requireForce } from '../../sync/force-required'
import { migrationName } from '../../sync/history'
import type { SyncOptions } from '../../sync/options'
import { SERVED_BY_STAND_IN, type ViewResult } from '../../sync/results'
import { syncViews } from '../../sync/sync'
import { refuseConnections } from '../../typeorm/cli-support'
import { viewsOf } from '../../typeorm/views-of'
import { migrationOptionsOf } from '../../typeorm/subscriber'
import { Account, type RehearsedMigration } from './account'
import { type Director, RehearsalConnection } from './connection'
import { heldRunner, installExtensions } from './initialization'

export interface RehearsalOptions {
  readonly transaction?: MigrationExecutor['transaction']
  readonly lockTimeout?: number
}

export interface RehearsalReport {
  /** Whether the deploy would pass or be refused. It is `unknown` if the rehearsal could not go on. */
  verdict: 'passes' | 'refused' | 'unknown'
  /** Why not, with the code of a `PgViewsError`. */
  error: { readonly code: string | null; readonly message: string } | null
  /** The pending migrations, as far as they were run. */
  readonly migrations: readonly RehearsedMigration[]
  /** The tables that they close to readers, as `schema.name`. */
  lockedTables: string[]
  /** What the sync after them would do. */
  views: ViewResult[]
}

function lacksCommit(error: unknown): boolean {
  if (!(error instanceof PgViewsError)) return isUncommittedEnumValue(error)
  return faultsIn(error).every(({ cause }) => isUncommittedEnumValue(cause))
}

class RehearsedDeploy implements Director {
  private readonly connection: RehearsalConnection
  private readonly activity: Activity
  /** Why it cannot go on. That holds even if the migration catches the error. */
  private stopped?: Error
  private isOver = false

  constructor(
    private readonly dataSource: DataSource,
    private readonly runner: QueryRunner,
    private readonly client: Client,
    private readonly environment: Environment,
    private readonly account: Account,
  ) {
    this.connection = new RehearsalConnection(client, this)
    this.activity = { doing: 'rehearsing', since: Date.now(), awaited: [] }
  }

  hasBegun(): boolean {
    return this.account.migrations.length > 0
  }

  isMigrating(): boolean {
    return this.account.running !== undefined
  }

  stop(what: string): Error {
    const culprit = this.account.migrations.at(-1)?.name ?? "The data source's own code"
    const advice = 'Nothing was committed. Run the deploy itself on a copy of the database.'
    return this.end(new Error(`${culprit} ${what}, so the rehearsal cannot tell what follows. ${advice}`))
  }

  checkCancelled(): void {
    if (viewsOf(this.dataSource).monitor.cancelled) throw this.end(cancelledError(this.activity.doing))
  }

  async carryOut(options: RehearsalOptions): Promise<RehearsalReport> {
    const { connection, account } = this
    const { migrations } = account
    const report: RehearsalReport = {
      verdict: 'passes',
      error: null,
      migrations,
      lockedTables: [],
      views: [],
    }
    const deploy = async (): Promise<void> => {
      await this.setUp(options)
      await this.migrate(options)
      report.lockedTables = account.tablesAmong(await readExclusiveLocks(connection.read))
      report.views = await this.planSync(options)
      requireForce(report.views)
    }
    const failure = await Promise.race([deploy(), this.interruption()]).catch((error: unknown) => ({ error }))
    this.isOver = true
    await connection.close()
    viewsOf(this.dataSource).monitor.activities.delete(this.activity)
    return failure || this.stopped ? { ...report, ...this.verdictOn(failure?.error) } : report
  }

  /** Ctrl-C cancels a statement. This ends a migration that sends none, and holds its locks meanwhile. */
  private async interruption(): Promise<void> {
    while (!this.isOver) {
      if (this.connection.isIdle) this.checkCancelled()
      await sleep(100)
    }
  }

  private async setUp({ lockTimeout }: RehearsalOptions): Promise<void> {
    const { dataSource, account, activity, connection } = this
    const views = viewsOf(dataSource)
    views.rehearsal = account
    refuseConnections(dataSource, () =>
      this.stop('uses another connection of the data source, which commits'),
    )
    await connection.open(
      setLocally({
        ...(lockTimeout !== undefined && lockTimeoutSetting(lockTimeout)),
        // Ends the statement of a process that was killed, and with it the locks.
        ...(this.environment.checksClients && { client_connection_check_interval: '1000' }),
        application_name: 'pgviews-typeorm rehearse',
      }),
    )
    // Behind a pooler, the backend is known only now.
    activity.pid = (await readEnvironment(connection.read)).pid
    views.monitor.activities.add(activity)
    await installExtensions(dataSource, this.client)
    for (const migration of dataSource.migrations) {
      const [name, up] = [migrationName(migration), migration.up.bind(migration)]
      migration.up = (runner) => {
        Object.assign(activity, { doing: `rehearsing ${name}`, since: Date.now() })
        return account.during(name, () => up(runner))
      }
    }
  }

  private async migrate({ transaction }: RehearsalOptions): Promise<void> {
    const executor = new MigrationExecutor(this.dataSource, this.runner)
    executor.transaction = transaction ?? this.dataSource.options.migrationsTransactionMode ?? 'all'
    await executor.executePendingMigrations()
  }

  /** Plans the closing sync, or where there is none, the command `sync`. */
  private async planSync({ lockTimeout }: RehearsalOptions): Promise<ViewResult[]> {
    const { currentSchema, settings } = this.environment
    const scope = viewsOf(this.dataSource).scope(this.runner, {
      searchPath: settings.search_path,
      currentSchema,
    })
    const plan = (options: SyncOptions = {}): Promise<ViewResult[]> =>
      syncViews(scope, { ...options, lockTimeout: lockTimeout ?? options.lockTimeout }, 'rehearse')
    const own = migrationOptionsOf(this.dataSource)
    this.activity.doing = 'planning the sync'
    await this.runner.query('DISCARD TEMP')
    // The command has a process of its own, which no setting of a migration reaches.
    if (!own) await this.runner.query(setLocally({ role: settings.role }))
    const results = (own && (await closingSync(scope, own, plan))) ?? (await plan())
    return results.map((result) => ({
      ...result,
      reason: result.reason.replace(SERVED_BY_STAND_IN, 'it is built after the commit'),
    }))
  }

  private verdictOn(failure: unknown): Pick<RehearsalReport, 'verdict' | 'error'> {
    if (!this.stopped && lacksCommit(failure)) {
      const why = 'a new value of an enum is used, which PostgreSQL allows only after a commit'
      const advice = 'A deploy gets past this if it commits in between, so run it on a copy of the database.'
      this.stopped = new Error(`The rehearsal cannot tell: ${why}. ${advice}\n${messageOf(failure)}`)
    }
    const error = this.stopped ?? failure
    const code = error instanceof PgViewsError ? error.code : null
    const isUnknown = this.stopped || code === 'CANCELLED' || code === 'CONNECTION_FAILED'
    return { verdict: isUnknown ? 'unknown' : 'refused', error: { code, message: messageOf(error) } }
  }

  /** The server rolls back when its client goes, and a closed client sends nothing more. */
  private end(reason: Error): Error {
    this.stopped ??= reason
    this.client.end().catch(() => {})
    return this.stopped
  }
}

/** Runs the pending migrations, plans the sync after them, and rolls all back. The data source is of no use afterwards. */
export async function rehearse(dataSource: DataSource, options: RehearsalOptions): Promise<RehearsalReport> {
  const runner = heldRunner(dataSource)
  try {
    const client = requireClient(await runner.connect())
    const read = plainReader(client)
    const [environment, account] = [await readEnvironment(read), await Account.open(read)]
    return await new RehearsedDeploy(dataSource, runner, client, environment, account).carryOut(options)
  } finally {
    await runner.release()
  }
}
