// To a migration, every materialized view is an ordinary one: a view that keeps its rows in other relations becomes
// ordinary when it steps aside. These two hooks are for what that leaves over. `incremental/` has them.
import type { Name } from '../postgres/sql/name'
import type { Transactions } from '../sync/operation/attempts'
import type { ViewSession } from '../sync/operation/view-session'
import type { AnalyzedStatement } from './watch/analyzer'

export interface MigrationHooks {
  readonly statements: StatementHook
  readonly sweep: SweepHook
}

/** Lets a statement take a view for a materialized one or for a plain one, whichever it is to PostgreSQL just now. */
export interface StatementHook {
  /** Whether the statement may need this hook. It asks no server. */
  concerns(statement: AnalyzedStatement): boolean
  /** After a `wrong_object_type` error: other SQL for the statement, if it calls a lifted view by its usual kind. */
  reword(statement: AnalyzedStatement, isLifted: (key: string) => boolean): string | undefined
  /** After a `wrong_object_type` error: the views that lifting would make what the statement takes them for. */
  toLift(statement: AnalyzedStatement): Promise<Name[]>
  /** Follows a statement that has succeeded. */
  after(statement: AnalyzedStatement): Promise<void>
}

/** Removes the relations and triggers that belong to no view any more. */
export interface SweepHook {
  /** What a dropped view leaves behind still holds the names of its indexes. */
  afterDrop(session: ViewSession): Promise<void>
  /** For parts that a server error names as being in a statement's way. Says whether it dropped any. */
  obstacles(session: ViewSession, names: readonly string[]): Promise<boolean>
  /** No sync follows a revert, and a view that it left down would never empty its logs. */
  afterRevert(transactions: Transactions): Promise<void>
}
