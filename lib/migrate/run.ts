import type { Client } from 'pg'
import type { DataSource } from 'typeorm'
import type { Scope } from '../apply/scope'
import type { Session } from '../apply/session'
import type { Reader } from '../catalog/reader'
import type { MigrationOptions } from '../sync-options'

/** One run of migrations, a revert or a schema synchronization, on its one connection. */
export interface Run {
  readonly kind: 'migrate' | 'revert' | 'synchronize'
  readonly dataSource: DataSource
  readonly options: MigrationOptions
  readonly client: Client
  readonly scope: Scope
  /** Reads under the migration's own settings. */
  readonly read: Reader
  /** Runs `work` in a savepoint of the migration's transaction, once no sync is running. */
  session<T>(work: (session: Session) => Promise<T>): Promise<T>
}
