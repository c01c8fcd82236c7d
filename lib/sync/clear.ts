import { findViews, type PlacedView, type ViewReference } from '../declare/declared-view'
import { PgViewsError } from '../errors/error'
import { sweepSteps } from '../incremental/sync/steps'
import type { Session, SessionOptions } from '../postgres/session/session'
import { keysOf, type Name } from '../postgres/sql/name'
import { loadParser } from '../postgres/sql/parser'
import { applyPlan } from './apply/apply-plan'
import { type Plan, preparePlan, readCurrentState } from './apply/prepare-plan'
import { changeLocks, takeAdvisoryLocks } from './operation/advisory-locks'
import { inRounds, transactionsIn } from './operation/attempts'
import type { Scope } from './operation/scope'
import { unclaimedRecords } from './orphans'
import type { CurrentState } from './plan/request'
import { resultsOf } from './plan/results'
import { resultOf, type ViewResult } from './view-result'

type Selection = ViewReference | readonly ViewReference[] | undefined

function select(session: Session, current: CurrentState, views: Selection): Name[] {
  const declared = [...current.declared.values()]
  if (views === undefined) return declared.filter(({ source }) => source !== undefined)

  const chosen = findViews<Name | PlacedView>(views, [
    ...declared,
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
  views: Selection,
  options: SessionOptions,
  mode: 'plan' | 'apply' = 'apply',
): Promise<ViewResult[]> {
  await loadParser()
  return inRounds(transactionsIn(scope, options), async (session) => {
    if (mode === 'apply') await takeAdvisoryLocks(session, changeLocks(session))
    const current = await readCurrentState(session)
    const chosen = select(session, current, views)
    const absent = chosen.filter(({ key }) => !current.live.has(key))
    const drop = new Set(keysOf(chosen))
    const makePlan = async (): Promise<Plan> =>
      preparePlan(session, await readCurrentState(session), { drop })
    const { changes, swap } = await (mode === 'plan'
      ? makePlan()
      : applyPlan(session, makePlan, () => absent.map((view) => [view, null])))
    return [
      ...resultsOf(changes, [...swap, ...sweepSteps(changes)], ({ action }) => action === 'drop').reverse(),
      ...absent
        .filter(({ key }) => current.records.get(key)?.down)
        .map((view) =>
          resultOf(view, 'DROPPED', 'a migration had left it down, and what hung on it is now forgotten'),
        ),
    ]
  })
}
