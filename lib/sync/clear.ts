import { findViews, type PlacedView, type ViewSelection } from '../declare/declared-view'
import { PgViewsError } from '../errors/error'
import type { SessionOptions } from '../postgres/session/session'
import { keysOf, type Name } from '../postgres/sql/name'
import { loadParser } from '../postgres/sql/parser'
import { applyPlan } from './apply/apply-plan'
import { type Plan, preparePlan, readCurrentState } from './apply/prepare-plan'
import { changeLocks, takeAdvisoryLocks } from './operation/advisory-locks'
import { inAttempts, START_OVER } from './operation/attempts'
import { type Scope, transactionsIn } from './operation/scope'
import type { ViewSession } from './operation/view-session'
import { unclaimedRecords } from './orphans'
import type { CurrentState } from './plan/request'
import { resultsOf } from './plan/results'
import { resultOf, type ViewResult } from './results'

function select(session: ViewSession, current: CurrentState, views: ViewSelection): Name[] {
  if (views === undefined) return [...session.managed.values()]

  const chosen = findViews<Name | PlacedView>(views, [
    ...current.declared.values(),
    ...unclaimedRecords(session, current).orphans,
  ])
  const unmanaged = chosen.find((view): view is PlacedView => 'target' in view && view.source === undefined)
  if (!unmanaged) return chosen
  throw new PgViewsError('INVALID_OPTION', {
    view: unmanaged.target.name,
    problem: `${unmanaged.target.name} has no sql or has synchronize: false, so it is never dropped.`,
    nextStep: 'Drop it in a migration.',
  })
}

export async function clearViews(
  scope: Scope,
  views: ViewSelection,
  options: SessionOptions,
  mode: 'plan' | 'apply' = 'apply',
): Promise<ViewResult[]> {
  await loadParser()
  return inAttempts(transactionsIn(scope, options), async (attempt) => {
    const { session } = attempt
    if (mode === 'apply') await takeAdvisoryLocks(session, changeLocks(session))
    const current = await readCurrentState(session)
    const chosen = select(session, current, views)
    const absent = chosen.filter(({ key }) => !current.live.has(key))
    const drop = new Set(keysOf(chosen))
    const makePlan = async (): Promise<Plan> =>
      preparePlan(session, scope.storage, await readCurrentState(session), { drop })
    const plan = await (mode === 'plan'
      ? makePlan()
      : applyPlan(attempt, makePlan, () => absent.map((view) => [view, null])))
    if (plan === START_OVER) return plan
    return [
      ...resultsOf(plan.changes, [...plan.swap, ...plan.swept], ({ action }) => action === 'drop').reverse(),
      ...absent
        .filter(({ key }) => current.records.get(key)?.down)
        .map((view) =>
          resultOf(view, 'DROPPED', 'a migration had left it down, and what hung on it is now forgotten'),
        ),
    ]
  })
}
