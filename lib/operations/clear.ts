import { reconcile } from '../apply/apply-plan'
import { unclaimedRecords } from '../apply/orphans'
import { prepare, readSurvey } from '../apply/prepare-plan'
import { findViews, type PlacedView, type ViewReference } from '../declare/declared-view'
import { PgViewsError } from '../errors/error'
import type { ViewResult } from '../plan/reports'
import { resultOf, resultsOf } from '../plan/results'
import type { Survey } from '../plan/view-node'
import { awaitTurns, changeTurns } from '../session/advisory-locks'
import type { Scope } from '../session/scope'
import { type Session, type SessionOptions, withSession } from '../session/session'
import type { Name } from '../sql/name'
import { loadParser } from '../sql/parser'

type Selection = ViewReference | readonly ViewReference[] | undefined

function select(session: Session, survey: Survey, views: Selection): Name[] {
  const declared = [...survey.declared.values()]
  if (views === undefined) return declared.filter(({ source }) => source !== undefined)

  const chosen = findViews<Name | PlacedView>(views, [
    ...declared,
    ...unclaimedRecords(session, survey).orphans,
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
): Promise<ViewResult[]> {
  await loadParser()
  return withSession(scope, options, async (session) => {
    await awaitTurns(session, changeTurns(session))
    const survey = await readSurvey(session)
    const chosen = select(session, survey, views)
    const absent = chosen.filter(({ key }) => !survey.live.has(key))
    const drop = new Set(chosen.map(({ key }) => key))
    const { changes, swap } = await reconcile(
      session,
      async () => prepare(session, await readSurvey(session), { drop }),
      () => absent.map((view) => [view, null]),
    )
    return [
      ...resultsOf(changes, swap, ({ action }) => action === 'drop').reverse(),
      ...absent
        .filter(({ key }) => survey.records.get(key)?.down)
        .map((view) =>
          resultOf(view, 'DROPPED', 'a migration had left it down, and what hung on it is now forgotten'),
        ),
    ]
  })
}
