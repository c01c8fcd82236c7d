import { PgViewsError } from '../errors/error'
import { BOOLEAN, checkOptions, MILLISECONDS, type Rule } from '../errors/option-rules'

export interface RefreshOptions {
  /** `REFRESH … CONCURRENTLY`: readers go on. It needs a unique index, and is slow when many rows change. */
  readonly concurrently?: boolean
  /** Builds aside and swaps: readers go on. Materialized views above are rebuilt with it. */
  readonly swap?: boolean
  /** Recomputes all keys of an incremental view. Any other is always recomputed whole. */
  readonly full?: boolean
  /** Also refreshes the materialized views beneath. */
  readonly withSources?: boolean
  /** Also refreshes the materialized views above. */
  readonly withDependents?: boolean
  /** Skips a view whose last refresh began less than this many milliseconds before the call. */
  readonly maxAge?: number
  /** How many connections refresh independent views side by side; 1 by default. */
  readonly jobs?: number
  /** Milliseconds to wait for other transactions' locks; 60,000 by default. */
  readonly lockTimeout?: number
}

export interface StartOptions {
  /** How many connections the schedule may use, and so how many views it refreshes side by side; 2 by default. */
  readonly jobs?: number
}

/** @internal */
export const REFRESH_RULES: Record<keyof RefreshOptions, Rule> = {
  concurrently: BOOLEAN,
  swap: BOOLEAN,
  full: BOOLEAN,
  withSources: BOOLEAN,
  withDependents: BOOLEAN,
  maxAge: MILLISECONDS,
  jobs: {
    expected: 'a whole number, 1 or more',
    accepts: (value) => Number.isInteger(value) && (value as number) >= 1,
  },
  lockTimeout: MILLISECONDS,
}

/** @internal */
export function checkedRefreshOptions(options: RefreshOptions): RefreshOptions {
  checkOptions(options, REFRESH_RULES)
  if (!options.concurrently || !options.swap) return options
  const problem = 'concurrently and swap are two different modes.'
  throw new PgViewsError('INVALID_OPTION', { problem, nextStep: 'Choose one.' })
}
