import { bareSubject, type Subject } from '../plan/view-node'
import type { Session } from '../session/session'
import type { Name } from '../sql/name'
import type { Run } from './run'
import { Ledger } from './views/ledger'
import { Successors } from './views/replacements'
import { type Foreseen, Foresight } from './watch/analyzer'
import { ColumnGuard } from './watch/column-guard'
import { Watchlist } from './watch/watchlist'

/** What is known about the views during a run. */
export class RunState {
  readonly ledger: Ledger
  readonly watchlist: Watchlist
  readonly foresight: Foresight
  readonly successors: Successors
  readonly columns: ColumnGuard
  /** How many statements may have written rows. */
  writes = 0

  constructor(readonly run: Run) {
    this.ledger = new Ledger(run.client)
    this.watchlist = new Watchlist(run)
    this.foresight = new Foresight(run)
    this.successors = new Successors(run.read, this.ledger)
    this.columns = new ColumnGuard(run)
  }

  /** Call after each statement that succeeded. */
  ran(statement: Foreseen): void {
    const { kind, writes, reshapes, cascades } = statement
    if (writes) this.writes++
    if (reshapes || cascades) this.invalidate()
    else if (kind === 'schema' && this.foresight.isAffectedBy(statement)) this.foresight.invalidate()
  }

  transactionEnded(committed: boolean): void {
    this.ledger.close(committed)
    this.columns.transactionEnded()
    this.invalidate()
  }

  /** Views, functions or triggers may have come or gone. */
  invalidate(): void {
    this.watchlist.invalidate()
    this.foresight.invalidate()
  }

  /** Changes views and ledger together, or neither. */
  change<T>(work: (site: Site) => Promise<T>): Promise<T> {
    return this.ledger
      .attempt(() => this.run.session((session) => work({ ...this, session })))
      .finally(() => this.invalidate())
  }
}

/** What a change to the views works with. */
export interface Site extends Readonly<
  Pick<RunState, 'run' | 'ledger' | 'successors' | 'columns' | 'writes'>
> {
  readonly session: Session
}

export function subjectOf({ session }: Site, view: Name): Subject {
  return bareSubject({ materialized: false, ...view }, session.declared.get(view.key))
}
