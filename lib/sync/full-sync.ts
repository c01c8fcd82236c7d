// A sync that lets PostgreSQL judge every declaration.
import { parseQueries, type Queries, queriesOf } from '../declare/parse-queries'
import type { QueryTexts } from '../declare/resolve-query'
import { readViewDigests } from '../postgres/catalog/fingerprints'
import { fromKey, keysOf, qualified } from '../postgres/sql/name'
import { lockTimeoutSetting, setLocally } from '../postgres/sql/settings'
import { applyPlan } from './apply/apply-plan'
import { openTableWarnings } from './apply/metadata-table'
import { writeOptionalColumn } from './apply/optional-columns'
import { type Plan, preparePlan, readCurrentState, readStateAbove } from './apply/prepare-plan'
import { recordRelease } from './apply/record-release'
import type { RecordUpdate } from './apply/records'
import { type Digests, digestWith } from './compare/fingerprint'
import { propertyTypeWarnings } from './compare/property-types'
import { rowSecurityWarnings } from './compare/row-security'
import { changeLocks, takeAdvisoryLocks, tryAdvisoryLocks } from './operation/advisory-locks'
import { type Attempt, START_OVER, type StartOver } from './operation/attempts'
import type { ViewSession } from './operation/view-session'
import type { SyncOptions } from './options'
import { unclaimedRecords } from './orphans'
import { touches } from './plan/change'
import { diffOf } from './plan/diff'
import { NO_GRANTS } from './plan/grants'
import type { PlanRequest } from './plan/request'
import { resultsOf } from './plan/results'
import { NOT_COMPARED, resultOf, UNDECLARED, type ViewResult } from './results'
import type { Storage } from './storage'

/** One call of `sync` or `plan`. */
export interface SyncCall {
  readonly storage: Storage
  readonly texts: QueryTexts
  readonly options: SyncOptions
}

/** What a sync finds to do. With `only`, it looks at the views with those keys, and at the views above them. */
export async function planSync(
  session: ViewSession,
  { storage, options }: Omit<SyncCall, 'texts'>,
  queries: Queries,
  { only, ...request }: Pick<PlanRequest, 'hasSyncLock' | 'unfilled'> & { only?: ReadonlySet<string> } = {},
): Promise<Plan> {
  const { force, update = true, rebuild, prune } = options
  const managed = [...session.managed.values()].filter(({ key }) => only?.has(key) ?? true)
  const current = await (only
    ? readStateAbove(session, Array.from(only, fromKey))
    : readCurrentState(session))
  const { live, records } = current
  const due = managed.filter(({ key }) => update || !live.has(key))
  return preparePlan(session, storage, current, {
    ...request,
    force,
    withFinish: true,
    queries: queriesOf(due, queries),
    down: managed.flatMap((view) => {
      const down = records.get(view.key)?.down
      return down && (down.standIn || due.includes(view)) ? down : []
    }),
    rebuild: new Set(rebuild ? keysOf(due) : []),
    drop: new Set(prune ? unclaimedRecords(session, current).orphans.map(({ key }) => key) : []),
  })
}

function forgotten(session: ViewSession, { current, request }: Plan): RecordUpdate[] {
  const { orphans, released } = unclaimedRecords(session, current)
  const neverBack = orphans.filter(({ key }) => request.drop!.has(key) && !current.live.has(key))
  return [...released, ...neverBack].map((record) => [record, null])
}

export function resultsOfSync(session: ViewSession, plan: Plan, options: SyncOptions): ViewResult[] {
  const { current, changes, ahead, build, swap, finish, swept, request } = plan
  const steps = [...ahead, ...build, ...swap, ...finish, ...swept]
  const diffs = new Map(changes.map((change) => [change.key, diffOf(change)]))
  const dropped = resultsOf(changes, steps, ({ action }) => action === 'drop')
  const drops = new Map(dropped.map((result) => [qualified(result), result.sql]))
  const results = resultsOf(changes, steps, ({ key }) => session.managed.has(key), options.force).map(
    (result) =>
      options.update === false && result.status === 'EXISTS'
        ? { ...result, reason: NOT_COMPARED }
        : { ...result, diff: diffs.get(qualified(result))! },
  )
  const orphans = unclaimedRecords(session, current).orphans.map((view) =>
    resultOf(view, request.drop!.has(view.key) ? 'DROPPED' : 'ORPHANED', UNDECLARED, drops.get(view.key)),
  )
  return [...results, ...orphans]
}

/** A plan that finds nothing to do, if one can be made without waiting for a refresh. */
async function idlePlan(session: ViewSession, makePlan: () => Promise<Plan>): Promise<Plan | undefined> {
  const plan = await session
    .withRollback(() => session.execute(setLocally(lockTimeoutSetting(200))).then(makePlan))
    .catch(() => undefined)
  const known = plan?.changes.every(({ key, node }) => !node.query || plan.current.records.get(key)?.managed)
  return plan && known && !plan.blocked && plan.build.length + plan.swap.length + plan.finish.length === 0
    ? plan
    : undefined
}

/** A view that was left alone gets its digest from before the comparison, since anyone could change it meanwhile. */
async function leaveFingerprints(session: ViewSession, plan: Plan, { basis, views }: Digests): Promise<void> {
  if (basis === undefined) return
  const compared = plan.changes.filter(({ node }) => node.query)
  const changed = compared.flatMap((change) =>
    touches({ ...change, grants: NO_GRANTS, comment: undefined }) ? change.node : [],
  )
  const now = await readViewDigests(session.readQuickly, changed)
  const fingerprints = compared.map(({ key, node, indexes: { declared: indexes } }, position) => {
    const view = digestWith(indexes, now.get(key) ?? views.get(key))
    return [node, { basis, position, indexes, view }] as const
  })
  await writeOptionalColumn(session, 'fingerprint', new Map(fingerprints), plan.current.records)
}

async function warningsFor(session: ViewSession, { changes, warnings }: Plan): Promise<string[]> {
  const nodes = changes.flatMap(({ action, node }) => (action === 'drop' ? [] : node))
  const owners = nodes.flatMap(({ declared, live }) =>
    declared ? (live?.owner ?? session.environment.user) : [],
  )
  return [
    ...warnings,
    ...(await propertyTypeWarnings(session, changes)),
    ...(await rowSecurityWarnings(session, nodes)),
    ...(await openTableWarnings(session, owners)),
  ]
}

export async function planInFull(session: ViewSession, call: SyncCall): Promise<ViewResult[]> {
  const plan = await planSync(session, call, await parseQueries(call.texts))
  for (const warning of await warningsFor(session, plan)) session.warn(warning)
  return resultsOfSync(session, plan, call.options)
}

/** Compares every view, and applies the plan. The caller must hold `syncLocks`. */
export async function syncInFull(
  attempt: Attempt,
  call: SyncCall,
  digests: Digests,
): Promise<ViewResult[] | StartOver> {
  const [{ session }, { texts, options }] = [attempt, call]
  const queries = await parseQueries(texts)
  let warnings: string[] = []
  // The warnings are worked out with the plan, while no reader waits yet.
  const makePlan = async (): Promise<Plan> => {
    const made = await planSync(session, call, queries, { hasSyncLock: true })
    warnings = await warningsFor(session, made)
    return made
  }
  // An instance that starts with nothing to change should not wait for a long refresh.
  const locks = changeLocks(session)
  const isFree = await session.withRollback(() => tryAdvisoryLocks(session.readPlain, locks), Boolean)
  const idle = isFree ? undefined : await idlePlan(session, makePlan)
  if (!isFree && !idle) await takeAdvisoryLocks(session, locks)
  const plan = idle ?? (await applyPlan(attempt, makePlan, (made) => forgotten(session, made)))
  if (plan === START_OVER) return plan
  if (idle) await recordRelease(session, idle)
  for (const warning of warnings) session.warn(warning)
  if (!plan.blocked && options.update !== false) await leaveFingerprints(session, plan, digests)
  return resultsOfSync(session, plan, options)
}
