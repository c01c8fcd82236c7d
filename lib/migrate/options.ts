import { BOOLEAN, type Rule } from '../errors/option-rules'
import { SYNC_RULES, type SyncOptions } from '../sync/options'

/** The options of `PgViewsSubscriber.configure`. */
export interface MigrationOptions extends SyncOptions {
  /** Lets a migration drop a column under a view and add it again, which loses its values. */
  readonly allowColumnRecreate?: boolean
}

export const MIGRATION_RULES: Record<keyof MigrationOptions, Rule> = {
  ...SYNC_RULES,
  allowColumnRecreate: BOOLEAN,
}
