import { type Queries, queriesOf } from '../../declare/parse-queries'
import { reachable } from '../../postgres/graph'
import { byKey } from '../../postgres/sql/name'
import { applyPlan } from '../../sync/apply/apply-plan'
import { type Plan, preparePlan, readCurrentState } from '../../sync/apply/prepare-plan'
import { isMadeAnew } from '../../sync/plan/decision'
import type { CurrentState } from '../../sync/plan/request'
import { copyView } from '../rows/row-copies'
import type { MigrationContext } from '../state'
import { owesRows } from '../views/states'
import { declaredSources } from './declared-sources'

export interface DeclarationRequest {
  readonly views: readonly string[]
  /** The views among those whose classes may map columns that their queries lack. */
  readonly unmapped: readonly string[]
  /** The views among those whose sources may change for them. */
  readonly leading: readonly string[]
  /** Views to leave alone, even where one of the others reads them. */
  readonly excluded: readonly string[]
  /**
   * Which declared sources are brought to their declarations too. `feeding` is the plain views under a materialized
   * one: the closing sync would replace them, and PostgreSQL would keep the rows computed from their old queries.
   */
  readonly beneath: 'feeding' | 'all' | 'none'
}

/** The current state, in which a view that only owes its rows counts as populated. */
export async function stateWithOwedRows({ session, ledger }: MigrationContext): Promise<CurrentState> {
  const current = await readCurrentState(session, ledger.all())
  const live = [...current.live.values()].map((view) =>
    owesRows(ledger.lifted(view.key)) ? { ...view, populated: true } : view,
  )
  return { ...current, live: byKey(live) }
}

function withSources(
  { run }: MigrationContext,
  current: CurrentState,
  queries: Queries,
  request: DeclarationRequest,
): Set<string> {
  const { managed } = run
  const allSourcesOf = declaredSources(run, queries)
  const sourcesOf = (key: string): string[] =>
    allSourcesOf(key).filter((source) => !request.excluded.includes(source))
  if (request.beneath === 'all') return new Set([...request.views, ...reachable(request.leading, sourcesOf)])

  const isMaterialized = (key: string): boolean => managed.get(key)!.materialized
  const feeding = reachable(
    request.beneath === 'feeding' ? request.leading.filter(isMaterialized) : [],
    (key) => sourcesOf(key).filter((source) => !isMaterialized(source) && current.live.has(source)),
  )
  return new Set([...request.views, ...feeding])
}

/** Enters in the ledger what a plan is about to do, and copies the rows that it would drop. */
async function enter(context: MigrationContext, { changes, snapshots, current }: Plan): Promise<void> {
  const { run, ledger } = context
  for (const change of changes) {
    const { key, node, fill } = change
    const live = snapshots.get(key)
    if (live) {
      ledger.enter(live)
      const entry = ledger.lifted(key)!
      const losesRows =
        fill && live.materialized && live.populated && !owesRows(entry) && run.managed.has(key)
      if (losesRows && !entry.copy) ledger.amend(key, { copy: await copyView(context, live) })
    } else if (isMadeAnew(change) || (fill && !ledger.lifted(key))) {
      ledger.supplied(node, { isNew: !current.live.has(key) })
    }
    if (isMadeAnew(change) || fill) ledger.setOwesRows(key, fill)
  }
}

/** Brings views to their declarations as a forced sync would, but fills none. Gives the keys of all that it brought. */
export async function bringToDeclarations(
  context: MigrationContext,
  current: CurrentState,
  queries: Queries,
  request: DeclarationRequest,
): Promise<Set<string>> {
  const { run, session, ledger } = context
  const keys = withSources(context, current, queries, request)
  if (keys.size === 0) return keys
  const views = [...keys].map((key) => run.managed.get(key)!)
  await applyPlan({ session }, async () => {
    const plan = await preparePlan(session, run.scope.storage, current, {
      queries: queriesOf(views, queries),
      down: [...keys].flatMap((key) => ledger.dropped(key)?.view ?? []),
      force: true,
      unfilled: true,
      unmapped: new Set(request.unmapped),
    })
    await enter(context, plan)
    return plan
  })
  await ledger.locate(session.read, ledger.allLifted())
  return keys
}
