import { isDeepStrictEqual } from 'node:util'
import { PgViewsError } from '../../errors/error'
import { createCaptures, runWithFills } from '../../incremental/sync/apply'
import type { Reader } from '../../postgres/catalog/reader'
import { FORMAT } from '../../postgres/catalog/records'
import { readSnapshots } from '../../postgres/catalog/snapshots'
import { warn } from '../../postgres/session/log'
import type { Session } from '../../postgres/session/session'
import { display } from '../../postgres/sql/name'
import { CommitFirst, roundOf } from '../operation/attempts'
import { underLocks } from '../operation/locks'
import { runSteps } from '../operation/run-steps'
import { isMadeAnew } from '../plan/decision'
import type { Step } from '../plan/step'
import { dropUnusedFeeds } from './feeds'
import type { Plan } from './prepare-plan'
import { type RecordUpdate, serverTime, writeRecords } from './records'
import { verifyGrants, verifyViews } from './verify'

const MAX_PLANS = 3

/** Someone changed a view, by a grant for instance, while its successor was being built. */
class ConcurrentChange extends PgViewsError {
  constructor(view: string) {
    super('WOULD_LOSE_OBJECT', {
      view,
      problem: `${view} kept changing while its successor was built, and the swap would have lost that.`,
      nextStep: 'Try again when nothing else alters it.',
    })
  }
}

function recordUpdates({ changes, request }: Plan, startedAt: string): RecordUpdate[] {
  return changes.flatMap((change): RecordUpdate[] => {
    const { node, action, fill, indexes } = change
    if (action === 'drop') return [[node, null]]
    if (!node.declared) return []
    const facts = {
      ...(node.query && {
        managed: true,
        indexes: indexes.owned,
        format: FORMAT[node.declared.incremental ? 'incremental' : 'ordinary'],
      }),
      ...(node.down && { down: null }),
      ...((fill ? !request.unfilled : isMadeAnew(change)) && { refreshedAt: fill ? startedAt : null }),
    }
    return [[node, facts]]
  })
}

async function checkUnchanged(read: Reader, { snapshots }: Plan): Promise<void> {
  const now = await readSnapshots(read, [...snapshots.values()])
  const changed = [...snapshots.values()].find((before) => !isDeepStrictEqual(before, now.get(before.key)))
  if (changed) throw new ConcurrentChange(display(changed))
}

async function carryOut(session: Session, plan: Plan, also: readonly RecordUpdate[]): Promise<void> {
  const startedAt = await serverTime(session)
  const remaining = (steps: readonly Step[]): readonly Step[] =>
    plan.keepsTrials ? steps.map((step) => ({ done: !step.node.live, ...step })) : steps
  await createCaptures(session, plan)
  await runWithFills(session, remaining(plan.build))
  if (plan.build.length + plan.swap.length > 0) await dropUnusedFeeds(session)
  await writeRecords(session, plan.current.records, [...recordUpdates(plan, startedAt), ...also])
  await session.withPreparedReads(async (read) => {
    if (plan.build.length > 0) await checkUnchanged(read, plan)
    await underLocks(session, { views: plan.locks, tables: plan.tables }, async () => {
      await checkUnchanged(read, plan)
      await runWithFills(session, remaining(plan.swap))
      const again = plan.changes.filter(({ previous, action }) => previous && action !== 'drop')
      await verifyViews(session, new Map(again.map(({ node, previous }) => [node, previous!])))
    })
  })
  await runSteps(session, plan.grants)
  await verifyGrants(session, [...new Set(plan.grants.map(({ node }) => node.declared!))])
  if (plan.changes.some(({ key }) => plan.current.records.get(key)?.down?.standIn))
    await dropUnusedFeeds(session)
  for (const { node, previous, fill, reason } of plan.changes.filter(isMadeAnew)) {
    if (node.declared || !node.materialized || !previous?.populated || fill) continue
    warn(session.dataSource, `${display(node)} is hand-made, and needs a REFRESH of yours: ${reason}.`)
  }
}

/**
 * The one way in which views change: plan, build aside, lock, swap. If a view changes under the
 * build, it starts over, so that the swap never loses what the plan did not know.
 */
export async function applyPlan(
  session: Session,
  makePlan: () => Promise<Plan>,
  otherRecords: (plan: Plan) => readonly RecordUpdate[] = () => [],
): Promise<Plan> {
  for (let round = 1; ; round++) {
    const plan = await makePlan()
    const outer = roundOf(session)
    if (outer && plan.hasParts && !plan.blocked) outer.isSweepDue = true
    if (outer?.mayCommit && plan.captures.some(({ done }) => !done))
      throw new CommitFirst(() => createCaptures(session, plan))
    try {
      if (!plan.blocked) await session.savepoint(() => carryOut(session, plan, otherRecords(plan)))
      return plan
    } catch (error) {
      if (!(error instanceof ConcurrentChange) || round === MAX_PLANS) throw error
    }
  }
}
