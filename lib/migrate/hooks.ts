// To a migration, every materialized view is an ordinary one: a view that keeps its rows in other relations becomes
// ordinary when it steps aside. These hooks are for what that leaves over. `incremental/` has them.
import type { Name } from '../postgres/sql/name'
import type { Statement } from '../postgres/sql/statement'
import type { Transactions } from '../sync/operation/attempts'
import type { ViewSession } from '../sync/operation/view-session'

/** How to carry out a statement whose `targets` may be of another kind to PostgreSQL than to the migration. */
export interface Adapted {
  /** The views that have to be lifted first, since the statement needs real materialized views. */
  readonly toLift?: readonly Name[]
  /** Sends the statement, or what takes its place. */
  carryOut<T>(send: (sql: string) => Promise<T>): Promise<T>
}

export interface MigrationHooks {
  adapt(statement: Statement): Promise<Adapted>
  /** After views or types may have been dropped: removes the parts of those views, and renews triggers that knew those types. */
  afterDrop(): Promise<void>
  /** For parts that a server error names as being in a statement's way. Says whether it dropped any. */
  dropObstacles(session: ViewSession, names: readonly string[]): Promise<boolean>
  /** Drops unused captures after a revert. No sync follows, and the logs of a view left down would only grow. */
  afterRevert(transactions: Transactions): Promise<void>
}
