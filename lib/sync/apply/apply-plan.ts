import { isDeepStrictEqual } from 'node:util'
import { viewError } from '../../declare/view-errors'
import { GO_SEQUENTIAL_ON_CITUS } from '../../postgres/catalog/extensions'
import type { Reader } from '../../postgres/catalog/reader'
import { formatOf } from '../../postgres/catalog/records'
import { readSnapshots } from '../../postgres/catalog/snapshots'
import { byKey, display, keysOf, type Name } from '../../postgres/sql/name'
import { type Attempt, START_OVER, type StartOver } from '../operation/attempts'
import { underLocks } from '../operation/locks'
import { runSteps } from '../operation/run-steps'
import type { ViewSession } from '../operation/view-session'
import { isMadeAnew } from '../plan/decision'
import type { Step } from '../plan/step'
import { dropUnusedFeeds } from './feeds'
import { writeOptionalColumn } from './optional-columns'
import type { Plan } from './prepare-plan'
import { recordRelease } from './record-release'
import { type RecordUpdate, writeRecords } from './records'
import { recordRefresh, type RefreshStart, startRefresh } from './refresh-records'
import { verifyGrants, verifyViews } from './verify'

const MAX_PLANS = 3

function recordUpdates({ changes, request }: Plan, startedAt: string): RecordUpdate[] {
  return changes.flatMap((change): RecordUpdate[] => {
    const { node, action, fill, indexes } = change
    if (action === 'drop') return [[node, null]]
    if (!node.declared) return []
    const facts = {
      ...(node.query && {
        managed: true,
        indexes: indexes.owned,
        format: formatOf(node.declared),
      }),
      ...(node.down && { down: null }),
      ...((fill ? !request.unfilled : isMadeAnew(change)) && { refreshedAt: fill ? startedAt : null }),
    }
    return [[node, facts]]
  })
}

/** The declared views that a plan fills. */
function filledBy({ changes, request }: Plan): Name[] {
  return changes.flatMap(({ fill, node }) => (fill && node.declared && !request.unfilled ? node : []))
}

/** A refresh needs no right on `pgviews_metadata`, unless it also finishes a stand-in. */
async function record(
  session: ViewSession,
  plan: Plan,
  start: RefreshStart,
  also: readonly RecordUpdate[],
): Promise<void> {
  const [{ refresh, down = [] }, { records }] = [plan.request, plan.current]
  if (refresh && down.length === 0) {
    for (const view of filledBy(plan))
      await recordRefresh(session, records, view, start, refresh.countsOnRecord)
    return
  }
  await writeRecords(session, records, [...recordUpdates(plan, start.refreshedAt), ...also])
  const details = filledBy(plan).map((view) => [view, start.detailsOf(view.key)] as const)
  await writeOptionalColumn(session, 'details', new Map(details), records)
}

/** A view that someone has changed since the plan read it, by a grant for instance. */
async function findChanged(read: Reader, { snapshots }: Plan): Promise<Name | undefined> {
  const now = await readSnapshots(read, [...snapshots.values()])
  return [...snapshots.values()].find((before) => !isDeepStrictEqual(before, now.get(before.key)))
}

function remaining({ keepsTrials }: Plan, steps: readonly Step[]): readonly Step[] {
  return keepsTrials ? steps.map((step) => ({ done: !step.node.live, ...step })) : steps
}

/** Locks the old views and puts the new ones in their place. If one has changed meanwhile, it gives that view instead. */
async function swap(session: ViewSession, read: Reader, plan: Plan): Promise<Name | undefined> {
  const changedUnderBuild = plan.build.length > 0 && (await findChanged(read, plan))
  if (changedUnderBuild) return changedUnderBuild
  return underLocks(session, { views: plan.locks, tables: plan.tables }, async () => {
    const changed = await findChanged(read, plan)
    if (changed) return changed
    await runSteps(session, remaining(plan, plan.swap))
    const again = plan.changes.filter(({ previous, action }) => previous && action !== 'drop')
    await verifyViews(session, new Map(again.map(({ node, previous }) => [node, previous!])))
  })
}

/** Gives the view that changed under the build, if one did. The caller then has to undo the build. */
async function carryOut(
  session: ViewSession,
  plan: Plan,
  also: readonly RecordUpdate[],
): Promise<Name | undefined> {
  // A swap changes only a materialized view and those above it, of which workers have no copies.
  if (!plan.request.refresh || plan.request.down?.length) session.outbox.add([GO_SEQUENTIAL_ON_CITUS])
  const start = await startRefresh(
    session,
    keysOf(filledBy(plan)),
    byKey(plan.changes.map(({ node }) => node)),
  )
  await plan.runAhead(plan.ahead)
  await runSteps(session, remaining(plan, plan.build))
  if (plan.build.length + plan.swap.length > 0) await dropUnusedFeeds(session)
  await record(session, plan, start, also)
  const changed = await session.withPreparedReads((read) => swap(session, read, plan))
  if (changed) return changed
  await runSteps(session, plan.finish)
  await verifyGrants(session, [...new Set(plan.finish.map(({ node }) => node.declared!))])
  if (plan.changes.some(({ key }) => plan.current.records.get(key)?.down?.standIn))
    await dropUnusedFeeds(session)
  await recordRelease(session, plan)
  for (const { node, previous, fill, reason } of plan.changes.filter(isMadeAnew)) {
    if (node.declared || !node.materialized || !previous?.populated || fill) continue
    session.warn(`${display(node)} is hand-made, and needs a REFRESH of yours: ${reason}.`)
  }
}

/**
 * The one way in which views change: plan, build aside, lock, swap. If a view changes under the build, it plans again,
 * so that the swap never loses what the plan did not know. `otherRecords` are written together with the plan's own.
 */
export async function applyPlan(
  { session, mayStartOver, sweepAtEnd }: Partial<Attempt> & Pick<Attempt, 'session'>,
  makePlan: () => Promise<Plan>,
  otherRecords: (plan: Plan) => readonly RecordUpdate[] = () => [],
): Promise<Plan | StartOver> {
  for (let count = 1; ; count++) {
    const plan = await makePlan()
    if (plan.blocked) return plan
    if (plan.sweep) sweepAtEnd?.(plan.sweep)
    if (mayStartOver && plan.ahead.some(({ done }) => !done)) {
      await plan.runAhead(plan.ahead)
      return START_OVER
    }
    const changed = await session.withRollback(
      () => carryOut(session, plan, otherRecords(plan)),
      (view) => !view,
    )
    if (!changed) return plan
    const problem = 'kept changing while its successor was built, and the swap would have lost that'
    if (count === MAX_PLANS)
      throw viewError('WOULD_LOSE_OBJECT', changed, problem, 'Try again when nothing else alters it.')
  }
}
