// Writers wait for whoever creates or alters a trigger on their table, and readers for whoever drops one, until that is
// committed. So each gets a short transaction of its own, before and after the one that does the long work.
import { type Session, type SessionOptions, withSession } from '../../postgres/session/session'
import type { Scope } from './scope'

const MAX_ROUNDS = 4

export interface Transactions {
  /** They are all savepoints of the caller's. */
  readonly isNested?: boolean
  transact<T>(work: (session: Session) => Promise<T>): Promise<T>
}

export function transactionsIn(scope: Scope, options: SessionOptions): Transactions {
  return { isNested: scope.nested, transact: (work) => withSession(scope, options, work) }
}

/** Has `prepare` committed, and the work started over. Throw it only before the work has changed anything. */
export class CommitFirst extends Error {
  constructor(readonly prepare: () => Promise<void>) {
    super()
  }
}

export interface Round {
  readonly isFirst: boolean
  /** Whether `CommitFirst` may be thrown. */
  readonly mayCommit: boolean
  /** Captures that no view needs may be left. */
  isSweepDue?: boolean
}

const rounds = new WeakMap<Session, Round>()

export function roundOf(session: Session): Round | undefined {
  return rounds.get(session)
}

/** Runs `work` as `withSession` does. Afterwards it removes needless captures, also those of work that failed. */
export async function inRounds<T>(
  transactions: Transactions,
  work: (session: Session) => Promise<T>,
): Promise<T> {
  let sweeper: Session | undefined
  const attempt = async (session: Session, round: Round): Promise<{ result: T } | undefined> => {
    rounds.set(session, round)
    const done = await work(session).then(
      (result) => ({ result }),
      (error: unknown) =>
        error instanceof CommitFirst ? error.prepare().then(() => undefined) : Promise.reject(error),
    )
    if (round.isSweepDue) sweeper = session
    return done
  }
  try {
    for (let count = 1; ; count++) {
      const round = { isFirst: count === 1, mayCommit: !transactions.isNested && count < MAX_ROUNDS }
      const done = await transactions.transact((session) => attempt(session, round))
      if (done) return done.result
    }
  } finally {
    if (sweeper)
      await (await import('../../incremental/sync/apply')).sweepCaptures(transactions, sweeper.dataSource)
  }
}
