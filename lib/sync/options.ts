import { BOOLEAN, MILLISECONDS, type Rule } from '../errors/option-rules'

export interface SyncOptions {
  /** Drops and recreates a view whose kind changed, or a plain one whose columns no longer fit. */
  readonly force?: boolean
  /** `false` only creates what is absent. */
  readonly update?: boolean
  /** Rebuilds materialized views, changed or not. */
  readonly rebuild?: boolean
  /** Drops orphans. Never use it where data sources share a schema. */
  readonly prune?: boolean
  /** Milliseconds to wait for other transactions' locks; 60,000 by default. */
  readonly lockTimeout?: number
}

/** The options of `clear` and `status`. */
export type LockOptions = Pick<SyncOptions, 'lockTimeout'>

export const SYNC_RULES: Record<keyof SyncOptions, Rule> = {
  force: BOOLEAN,
  update: BOOLEAN,
  rebuild: BOOLEAN,
  prune: BOOLEAN,
  lockTimeout: MILLISECONDS,
}
