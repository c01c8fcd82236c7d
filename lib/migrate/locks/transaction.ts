import { PgViewsError } from '../../errors/error'
import { readExclusiveLocks } from '../../postgres/catalog/blockers'
import { KEEPS_SNAPSHOT } from '../../postgres/catalog/environment'
import { readRelations } from '../../postgres/catalog/relations'
import type { Effects } from '../../postgres/sql/effects'
import { type Name, qualified, type Reference } from '../../postgres/sql/name'
import type { Statement } from '../../postgres/sql/statement'
import { changeLocks, takeAdvisoryLocks, tryAdvisoryLocks } from '../../sync/operation/advisory-locks'
import { Deadlock } from '../../sync/operation/locks'
import { readClosingTables } from '../catalog/obstacles'
import { readCatalogWrites } from '../catalog/server-code'
import type { Run } from '../run'
import type { Watchlist } from '../watch/watchlist'
import { lockAhead, lockFirst } from './lock-ahead'
import { type LoggedStatement, StatementLog } from './statement-log'

const MAX_RESTARTS = 3

/** What a transaction needs of its run's state. */
interface Host {
  readonly run: Run
  readonly watchlist: Watchlist
  warmUp(): Promise<void>
  invalidate(): void
}

/** How to send a transaction again. */
export interface Restart {
  readonly entries: readonly LoggedStatement[]
  readonly count: number
  /** The OIDs of the relations to lock first. Absent if nothing may precede the migration's own `LOCK`. */
  readonly contested?: readonly string[]
}

/**
 * Waits until no sync or refresh of this package runs, and keeps them out for the rest of the transaction.
 * If that is `optional`, it gives up after the migration's own `lock_timeout`, and says no.
 */
export async function takeChangeLocks(run: Run, optional = false): Promise<boolean> {
  try {
    await run.session((session) =>
      takeAdvisoryLocks(session, changeLocks(run), optional ? session.environment.lockTimeout : 0),
    )
    return true
  } catch (error) {
    if (optional && error instanceof PgViewsError && error.code === 'LOCK_TIMEOUT') return false
    throw error
  }
}

/** The open transaction: which locks it takes when, and whether it can start over to take them in another order. */
export class Transaction {
  readonly log: StatementLog
  /** A statement has failed, so the server takes nothing but a rollback. */
  aborted = false
  /** The transaction has had only `SET` and `LOCK`, and so has no snapshot yet. A read of ours would give it one. */
  isOpening = true
  private readonly leadingLocks: Statement[] = []
  private readonly closedTables = new Set<string>()
  private hasAdvisoryLocks = false
  private catalogWrites?: number | null
  /** The transaction has locked tables while a sync or a refresh was running. */
  private wentAhead = false

  constructor(
    private readonly state: Host,
    private readonly restart?: Restart,
  ) {
    this.log = new StatementLog(state.run)
  }

  /** A transaction whose beginning the guard did not see, and which therefore cannot be sent again. */
  static underway(state: Host): Transaction {
    const transaction = new Transaction(state)
    transaction.log.close()
    return transaction
  }

  /** Whether this is a `LOCK` at the transaction's start, which nothing may precede. It is noted for `endOpening`. */
  leadsWith(statement: Statement): boolean {
    const leads = statement.kind === 'lock' && this.isOpening && !this.restart?.contested
    if (leads) this.leadingLocks.push(statement)
    return leads
  }

  /** Call before each statement that takes a snapshot. At the first, it takes the locks that had to wait for that. */
  async endOpening(): Promise<void> {
    if (!this.isOpening) return
    this.isOpening = false
    if (this.restart || this.leadingLocks.length > 0)
      await this.excludeOperations({ optional: !this.restart?.contested })
    if (this.restart?.contested) await lockFirst(this.state.run, this.restart.contested)
    for (const lock of this.leadingLocks) await this.lockAhead(lock)
  }

  /**
   * Call before the transaction locks a table, so that it holds none while it waits for a sync or a refresh.
   * If it holds one already, or has a snapshot that would not show that operation's work, it has to start over.
   * That is `optional` for a statement that changes no view.
   */
  async excludeOperations({ optional = false } = {}): Promise<void> {
    const { run } = this.state
    await this.state.warmUp()
    if (!this.hasAdvisoryLocks) this.setAdvisoryLocks(await tryAdvisoryLocks(run.read, changeLocks(run)))
    if (this.hasAdvisoryLocks || (optional && this.wentAhead)) return
    const problem = 'The migration would hold a table or a snapshot while it waits for a sync or a refresh.'
    const deadlock = new Deadlock({ problem, nextStep: 'Try again when none is running.' }, [])
    const holdsTables = this.leadingLocks.length > 0 || this.wentAhead
    if ((holdsTables || (await this.keepsSnapshot())) && (await this.restartFor(deadlock))) throw deadlock
    if (holdsTables && !optional) throw deadlock
    this.setAdvisoryLocks(!holdsTables && (await takeChangeLocks(run, optional)))
    this.wentAhead = !this.hasAdvisoryLocks
    this.state.invalidate()
  }

  /** Locks the views above the tables that a statement closes to readers, and then those tables. */
  async lockAhead(statement: Effects, obstacles: readonly Name[] = []): Promise<void> {
    const { run, watchlist } = this.state
    const isClosed = (table: Reference): boolean => this.closedTables.has(qualified(table))
    if (!(await watchlist.holdsUpReaders(statement, isClosed)) && obstacles.length === 0) return
    const tables = await readClosingTables(run.read, statement)
    const closing = tables.filter((table) => table.isClosed)
    if (obstacles.length > 0 || !closing.every(isClosed)) await lockAhead(run, tables, obstacles)
    for (const table of [...closing, ...(statement.locks ?? [])]) this.closedTables.add(qualified(table))
  }

  /** Nothing tells beforehand which tables code or a CASCADE closes, so the views above those are locked afterwards. */
  async lockAboveClosed(): Promise<void> {
    const { read } = this.state.run
    const held = await readRelations(
      read,
      Array.from(await readExclusiveLocks(read), (oid) => ({ oid })),
    )
    await this.lockAhead({ kind: 'lock', locks: [...held.values()].filter(({ isView }) => !isView) })
  }

  /** Call when names may mean other tables than before. */
  searchPathChanged(): void {
    this.closedTables.clear()
  }

  /** Whether the transaction may have changed the catalogs since this was last asked. */
  async hasChangedCatalogs(): Promise<boolean> {
    const before = this.catalogWrites
    this.catalogWrites = await readCatalogWrites(this.state.run.read)
    return this.catalogWrites === null || this.catalogWrites !== (before ?? 0)
  }

  /** How to start over after a deadlock. Nothing if that would not be safe, or would not help. */
  async restartFor({ relations }: Deadlock): Promise<Restart | undefined> {
    const { count = 0, contested = [] } = this.restart ?? {}
    const entries = count < MAX_RESTARTS ? await this.log.resendable() : undefined
    if (!entries) return undefined
    // Under REPEATABLE READ, locking first would take the snapshot before the migration's own LOCK has waited.
    const mayLockFirst = this.leadingLocks.length === 0 || !(await this.keepsSnapshot())
    if (mayLockFirst) return { entries, count: count + 1, contested: [...contested, ...relations] }
    return relations.length === 0 ? { entries, count: count + 1 } : undefined
  }

  rolledBackToSavepoint(): void {
    this.aborted = this.hasAdvisoryLocks = false
    this.closedTables.clear()
  }

  ended(): void {
    this.setAdvisoryLocks(false)
  }

  private setAdvisoryLocks(held: boolean): void {
    this.hasAdvisoryLocks = this.state.run.scope.shared.isMigrating = held
  }

  private async keepsSnapshot(): Promise<boolean> {
    return (await this.state.run.read(`SELECT WHERE ${KEEPS_SNAPSHOT}`)).length > 0
  }
}
