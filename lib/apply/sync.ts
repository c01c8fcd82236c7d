import { declaredViews } from '../declare/registry'
import { type Queries, queriesOf } from '../declare/resolve-query'
import { checkStockViews } from '../declare/stock-views'
import { resultOf, resultsOf } from '../plan/results'
import { bareSubject, titleOf } from '../plan/subject'
import type { ViewResult } from '../reports'
import { qualified } from '../sql/name'
import type { SyncOptions } from '../sync-options'
import { warn } from './log'
import { unclaimedRecords } from './orphans'
import { type Plan, prepare, readSurvey } from './prepare'
import { reconcile } from './reconcile'
import type { RecordUpdate } from './records'
import { queriesIn, type Scope } from './scope'
import { lockTimeoutSetting, type Session, setLocally, withSession } from './session'
import { awaitTurns, tryTurns, TURN } from './turns'

async function planSync(
  session: Session,
  queries: Promise<Queries>,
  options: SyncOptions,
  hasTurn: boolean,
): Promise<Plan> {
  const { force, update = true, rebuild, prune } = options
  const survey = await readSurvey(session)
  const { declared, live, records } = survey
  const managed = [...declared.values()].filter(({ source }) => source !== undefined)
  const due = managed.filter(({ key }) => update || !live.has(key))
  return prepare(session, survey, {
    force,
    hasTurn,
    queries: queriesOf(due, await queries),
    down: managed.flatMap((view) => {
      const down = records.get(view.key)?.down
      return down && (down.standIn || due.includes(view)) ? down : []
    }),
    rebuild: new Set(rebuild ? due.map(({ key }) => key) : []),
    drop: new Set(prune ? unclaimedRecords(session, survey).orphans.map(({ key }) => key) : []),
  })
}

function forgotten(session: Session, { survey, intent }: Plan): RecordUpdate[] {
  const { orphans, released } = unclaimedRecords(session, survey)
  const neverBack = orphans.filter(({ key }) => intent.drop!.has(key) && !survey.live.has(key))
  return [...released, ...neverBack].map((record) => [record, null])
}

function report(session: Session, plan: Plan, options: SyncOptions): ViewResult[] {
  const { survey, changes, build, swap, intent } = plan
  for (const view of survey.declared.values()) {
    if (view.source !== undefined || survey.live.has(view.key)) continue
    warn(
      session.dataSource,
      `${titleOf(bareSubject(view, view))} is not in the database, and sync does not create it.`,
    )
  }
  const steps = [...build, ...swap]
  const drops = new Map(
    resultsOf(changes, steps, ({ action }) => action === 'drop').map((result) => [
      qualified(result),
      result.sql,
    ]),
  )
  const results = resultsOf(
    changes,
    steps,
    ({ subject }) => subject.declared?.source !== undefined,
    options.force,
  )
  return [
    ...results.map((result) =>
      options.update === false && result.status === 'EXISTS'
        ? { ...result, reason: 'it is there, and was not compared' }
        : result,
    ),
    ...unclaimedRecords(session, survey).orphans.map((orphan) =>
      resultOf(
        orphan,
        intent.drop!.has(orphan.key) ? 'DROPPED' : 'ORPHANED',
        'it is no longer declared',
        drops.get(orphan.key),
      ),
    ),
  ]
}

/** A plan that finds nothing to do, if one can be made without waiting for a refresh. */
async function idlePlan(session: Session, makePlan: () => Promise<Plan>): Promise<Plan | undefined> {
  const plan = await session
    .rehearse(() => session.execute(setLocally(lockTimeoutSetting(200))).then(makePlan))
    .catch(() => undefined)
  const known = plan?.changes.every(
    ({ key, subject }) => !subject.query || plan.survey.records.get(key)?.managed,
  )
  return plan && known && !plan.blocked && plan.build.length + plan.swap.length === 0 ? plan : undefined
}

/** With `FORCE_REQUIRED` among the results, nothing was changed. */
export async function syncViews(
  scope: Scope,
  options: SyncOptions,
  mode: 'plan' | 'apply',
): Promise<ViewResult[]> {
  await checkStockViews(scope.dataSource)
  // Plain strings need no connection, so they are parsed while the server reads its catalogs.
  const queries = queriesIn(scope)
  if (declaredViews(scope.dataSource).some(({ source }) => typeof source === 'function')) await queries
  else queries.catch(() => {})
  return withSession(scope, options, async (session) => {
    const makePlan = (): Promise<Plan> => planSync(session, queries, options, mode === 'apply')
    if (mode === 'plan') return report(session, await makePlan(), options)

    await awaitTurns(session, [TURN.sync])
    if (!(await tryTurns(session.readPlain, [TURN.refreshes]))) {
      // An instance that starts with nothing to change should not wait for a long refresh.
      const idle = await idlePlan(session, makePlan)
      if (idle) return report(session, idle, options)
      await awaitTurns(session, [TURN.refreshes])
    }
    return report(session, await reconcile(session, makePlan, (plan) => forgotten(session, plan)), options)
  })
}
