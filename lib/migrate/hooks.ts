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

/** Handles statements that PostgreSQL refuses because they say VIEW for a materialized view, or the reverse. */
export interface StatementHook {
  /** Whether the statement may need this hook. It asks no server. */
  concerns(statement: AnalyzedStatement): boolean
  /** After `wrong_object_type`: the SQL with MATERIALIZED added, if it says VIEW of a lifted incremental view. */
  reword(statement: AnalyzedStatement, isLifted: (key: string) => boolean): string | undefined
  /** After `wrong_object_type`: the incremental views to lift, since the statement needs real materialized views. */
  toLift(statement: AnalyzedStatement): Promise<Name[]>
  /** After a statement has succeeded: gives a view's parts to its new owner, since OWNER TO changes only the view. */
  after(statement: AnalyzedStatement): Promise<void>
}

/** Removes the relations and triggers that belong to no view any more. */
export interface SweepHook {
  /** Drops the parts of dropped views. DROP VIEW leaves the table of rows, whose indexes keep their names. */
  afterDrop(session: ViewSession): Promise<void>
  /** For parts that a server error names as being in a statement's way. Says whether it dropped any. */
  obstacles(session: ViewSession, names: readonly string[]): Promise<boolean>
  /** Drops unused captures after a revert. No sync follows, and the logs of a view left down would only grow. */
  afterRevert(transactions: Transactions): Promise<void>
}
