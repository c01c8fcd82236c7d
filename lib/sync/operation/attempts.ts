// Some changes keep others waiting until they are committed: writers wait for a new trigger on their table, and readers
// for one that is dropped. An operation gives those a short transaction before or after the one that does the long work.
import type { ViewSession } from './view-session'

const MAX_ATTEMPTS = 4

/** Where an operation gets its transactions. */
export interface Transactions {
  /** They are all savepoints of the caller's transaction, so none commits. */
  readonly isNested?: boolean
  transact<T>(work: (session: ViewSession) => Promise<T>): Promise<T>
}

/** What an attempt gives to have its changes so far committed, and the operation begun again in a new transaction. */
export const START_OVER = Symbol('start over')
export type StartOver = typeof START_OVER

/** Tidies up in transactions of its own. It must not reject. */
export type Sweep = (transactions: Transactions) => Promise<void>

/** One of the transactions in which an operation is attempted. */
export interface Attempt {
  readonly session: ViewSession
  readonly isFirst: boolean
  /** Whether it may give `START_OVER`. */
  readonly mayStartOver: boolean
  /** Sets the one sweep that runs when the operation ends. It is ignored if this attempt's transaction fails. */
  sweepAtEnd(sweep: Sweep): void
}

/** Runs `work` in a transaction, and in another each time that it gives `START_OVER`. */
export async function inAttempts<T>(
  transactions: Transactions,
  work: (attempt: Attempt) => Promise<T | StartOver>,
): Promise<T> {
  let due: Sweep | undefined
  try {
    for (let count = 1; ; count++) {
      let asked = due
      const mayStartOver = !transactions.isNested && count < MAX_ATTEMPTS
      const result = await transactions.transact((session) =>
        work({ session, isFirst: count === 1, mayStartOver, sweepAtEnd: (sweep) => (asked = sweep) }),
      )
      due = asked
      if (result !== START_OVER) return result
    }
  } finally {
    await due?.(transactions)
  }
}
