import { parseQueries } from '../declare/parse-queries'
import { resolveQueryTexts } from '../declare/resolve-query'
import type { Name, Reference } from '../postgres/sql/name'
import { readHistory } from '../sync/history'
import type { ViewSession } from '../sync/operation/view-session'
import { bareNode, type ViewNode } from '../sync/plan/view-node'
import type { MigrationHooks } from './hooks'
import type { Transaction } from './locks/transaction'
import type { Run } from './run'
import { Ledger } from './views/ledger'
import { Replacements } from './views/replacements'
import { type AnalyzedStatement, StatementAnalyzer } from './watch/analyzer'
import { ColumnGuard } from './watch/column-guard'
import { Watchlist } from './watch/watchlist'

/** The relations that a run has changed, as of its latest commit. */
export interface Changed {
  readonly oids: Set<string>
  /** The names that it has dropped or renamed. */
  readonly formerNames: Reference[]
}

/** What is known about the views during a run. */
export class RunState {
  readonly ledger: Ledger
  readonly watchlist: Watchlist
  readonly analyzer: StatementAnalyzer
  readonly replacements: Replacements
  readonly columns: ColumnGuard
  transaction?: Transaction
  /** How many statements may have written rows. */
  writes = 0
  migrationsEnded = 0
  /** The names of the migrations that TypeORM has recorded in the open transaction, and of those that are committed. */
  ended: string[] = []
  readonly applied: string[] = []
  readonly changed: Changed = { oids: new Set(), formerNames: [] }
  private pending?: readonly string[]
  private isWarm = false

  constructor(
    readonly run: Run,
    readonly hooks: MigrationHooks,
  ) {
    this.ledger = new Ledger(run.client)
    this.watchlist = new Watchlist(run)
    this.analyzer = new StatementAnalyzer(run)
    this.replacements = new Replacements(run.read, this.ledger)
    this.columns = new ColumnGuard(run)
  }

  /** Call before a table is locked. It loads and parses what the commit will need, when readers would wait for that. */
  async warmUp(): Promise<void> {
    const { managed, scope, dataSource } = this.run
    if (this.isWarm || managed.size === 0) return
    this.isWarm = true
    const fixed = [...managed.values()].filter(({ source }) => typeof source === 'string')
    await parseQueries(await resolveQueryTexts(fixed, dataSource))
    await scope.storage.load()
  }

  /** Call after each statement that succeeded. */
  ran(statement: AnalyzedStatement): void {
    const { writes, droppedTables = [], rename } = statement
    this.changed.formerNames.push(...droppedTables, ...(rename ? [rename.from] : []))
    if (writes) this.writes++
    this.watchlist.ran(statement)
  }

  /** Call when TypeORM has recorded a migration, or its revert. */
  async migrationEnded(name: string, inTransaction: boolean): Promise<void> {
    this.migrationsEnded++
    this.replacements.forget()
    if (this.run.kind === 'migrate') (inTransaction ? this.ended : this.applied).push(name)
    await this.columns.migrationEnded()
  }

  /** Whether TypeORM has recorded all of the data source's migrations. It needs a transaction the first time. */
  async isComplete(): Promise<boolean> {
    this.pending ??= (await this.run.session(readHistory)).pending
    const recorded = new Set([...this.applied, ...this.ended])
    return this.pending.every((name) => recorded.has(name))
  }

  transactionEnded(committed: boolean): void {
    if (committed) this.applied.push(...this.ended)
    this.ended = []
    if (!committed) this.pending = undefined
    if (!committed || this.ledger.isUsed) this.invalidate()
    this.watchlist.doubt()
    this.ledger.close(committed)
    this.columns.transactionEnded()
  }

  /** Forgets what was read from the catalogs, since views, functions or triggers may have come or gone. */
  invalidate(): void {
    this.watchlist.invalidate()
    this.analyzer.invalidate()
  }

  /** Changes views and ledger together, or neither, while no sync or refresh runs. */
  async change<T>(work: (context: MigrationContext) => Promise<T>): Promise<T> {
    await this.transaction!.excludeOperations()
    return this.ledger
      .attempt(() => this.run.session((session) => work({ ...this, session })))
      .finally(() => this.invalidate())
  }
}

/** What a change to the views works with. */
export interface MigrationContext extends Readonly<
  Pick<RunState, 'run' | 'hooks' | 'ledger' | 'replacements' | 'columns' | 'writes' | 'migrationsEnded'>
> {
  readonly session: ViewSession
}

export type RunSession = Pick<MigrationContext, 'run' | 'session'>

/** Runs `work` in a savepoint. Views and ledger are both taken back if it fails, or if `keep` says no to its result. */
export function tryChange<T>(
  { session, ledger }: MigrationContext,
  work: () => Promise<T>,
  keep: (result: T) => boolean,
): Promise<T> {
  return ledger.attempt(() => session.withRollback(work, keep), keep)
}

export function nodeOf({ session }: MigrationContext, view: Name): ViewNode {
  return bareNode(view, session.declared.get(view.key))
}
