import { type Queries, queriesOf } from '../../declare/parse-queries'
import { inContext, messageOf, PgViewsError } from '../../errors/error'
import { readLeftBehind } from '../../postgres/catalog/records'
import { reachable, readersAmong } from '../../postgres/graph'
import { inform, warn } from '../../postgres/session/log'
import { displayKey, keysOf } from '../../postgres/sql/name'
import { applyPlan } from '../../sync/apply/apply-plan'
import { type Plan, preparePlan, readCurrentState } from '../../sync/apply/prepare-plan'
import { changeLocks, takeAdvisoryLocks } from '../../sync/operation/advisory-locks'
import { inAttempts, type Transactions } from '../../sync/operation/attempts'
import { type Scope, transactionsIn, withViewSession } from '../../sync/operation/scope'
import type { ViewSession } from '../../sync/operation/view-session'
import { standInsAmong } from '../../sync/plan/request'
import type { Storage } from '../../sync/storage'
import type { MigrationHooks } from '../hooks'
import { inTransaction, type Run } from '../run'

/** What a transaction leaves to be built after its commit. */
export interface PendingBuild {
  /** The keys of the materialized views that have a stand-in, or are empty. */
  readonly views: readonly string[]
  /** The keys of the views whose declarations were found to fit. */
  readonly declared: ReadonlySet<string>
  readonly queries: Queries
}

/** Plans the builds, less those that another instance's sync has done since the commit. */
async function planBuild(
  session: ViewSession,
  storage: Storage,
  { views, declared, queries }: PendingBuild,
): Promise<Plan> {
  const current = await readCurrentState(session)
  const { live } = current
  const down = standInsAmong(views, current)
  const rebuild = [...keysOf(down), ...views.filter((key) => live.get(key)?.populated === false)]
  const above = reachable(rebuild, readersAmong(live.values()))
  const fitting = [...current.declared.values()].filter(({ key }) => above.has(key) && declared.has(key))
  // The classes were checked before the commit, as far as they had to fit.
  const request = {
    queries: queriesOf(fitting, queries),
    unmapped: declared,
    rebuild: new Set(rebuild),
    down,
  }
  return preparePlan(session, storage, current, { ...request, force: true })
}

/** Builds aside and swaps in the materialized views that commits have left to stand-ins. */
export class Builds {
  private due?: PendingBuild

  constructor(
    private readonly run: Run,
    private readonly hooks: MigrationHooks,
  ) {}

  get areDue(): boolean {
    return this.due !== undefined
  }

  add(due: PendingBuild): void {
    if (this.run.rehearsal) return this.run.rehearsal.leftToBuild(due.views)
    this.due = { ...due, views: [...new Set([...(this.due?.views ?? []), ...due.views])] }
  }

  /** Builds between two transactions of the run. A later migration may mend what fails, so a failure only warns. */
  betweenTransactions(): Promise<void> {
    const { run } = this
    const { transact } = this.transactionsIn(run.scope)
    return this.attempt(run.scope, { transact: (work) => inTransaction(run, () => transact(work)) })
  }

  /** Builds, and only warns of a failure. */
  attempt(scope: Scope, transactions?: Transactions): Promise<void> {
    return this.carryOut(scope, transactions).catch((error: unknown) =>
      warn(this.run.dataSource, messageOf(error)),
    )
  }

  /** Builds the views that earlier runs left to stand-ins, from the definitions that were checked then. */
  async finishStandIns(scope: Scope): Promise<void> {
    const { managed, options } = this.run
    if (managed.size === 0) return
    const left = await withViewSession(scope, options, ({ readPlain, defaultSchema }) =>
      readLeftBehind(readPlain, defaultSchema),
    )
    const views = left.filter(({ key, standIn }) => standIn && managed.has(key)).map(({ key }) => key)
    if (views.length > 0) this.add({ views, declared: new Set(), queries: new Map() })
    await this.attempt(scope)
    await this.hooks.afterRevert(this.transactionsIn(scope))
  }

  async carryOut(scope: Scope, transactions = this.transactionsIn(scope)): Promise<void> {
    const { due, run } = this
    if (!due) return
    this.due = undefined
    inform(run.dataSource, `Building ${due.views.map(displayKey).join(', ')}, while readers go on.`)
    try {
      await inAttempts(transactions, async (attempt) => {
        const { session } = attempt
        await takeAdvisoryLocks(session, changeLocks(session))
        return applyPlan(attempt, () => planBuild(session, scope.storage, due))
      })
    } catch (error) {
      if (!(error instanceof PgViewsError)) throw error
      const context = 'The migration is applied, but a materialized view could not be built after it.'
      throw inContext(context, error, 'It serves its old rows until a sync has built it.')
    }
  }

  private transactionsIn(scope: Scope): Transactions {
    return transactionsIn(scope, { lockTimeout: this.run.options.lockTimeout })
  }
}
