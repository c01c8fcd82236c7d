import type { PlacedView } from '../declare/declared-view'
import { viewError } from '../declare/view-errors'
import { refreshIncrementally } from '../incremental/refresh/refresh'
import { readViewDigests, type ViewDigest } from '../postgres/catalog/fingerprints'
import { readMetadataAccess, readRecords } from '../postgres/catalog/records'
import { readViewsFrom } from '../postgres/catalog/views'
import { monitorOf } from '../postgres/session/activity'
import { type Session, setLocally } from '../postgres/session/session'
import { byKey, display } from '../postgres/sql/name'
import { loadParser } from '../postgres/sql/parser'
import { applyPlan } from '../sync/apply/apply-plan'
import { preparePlan } from '../sync/apply/prepare-plan'
import { serverTime, writeRecords } from '../sync/apply/records'
import { carryFingerprints } from '../sync/compare/fingerprint'
import { refreshLocks, storeLocks, takeAdvisoryLocks } from '../sync/operation/advisory-locks'
import { inRounds, transactionsIn } from '../sync/operation/attempts'
import { STALL_LIMIT } from '../sync/operation/locks'
import { runSteps } from '../sync/operation/run-steps'
import type { Scope } from '../sync/operation/scope'
import { touches } from '../sync/plan/change'
import { type CurrentState, standInsAmong } from '../sync/plan/request'
import { bareNode } from '../sync/plan/view-node'
import { refreshFault, type RefreshJob } from './jobs'
import type { RefreshOptions } from './options'
import type { RefreshResult } from './results'

type Modes = Map<PlacedView, Pick<RefreshResult, 'mode' | 'changedKeys'>>

/** The view is absent, or ordinary, so the jobs have to be planned for what it is. */
export class NotIncremental extends Error {}

async function currentStateOf(
  session: Session,
  { views }: RefreshJob,
  withRecords: boolean,
): Promise<CurrentState> {
  const live = await readViewsFrom(session.read, views)
  const records = withRecords ? await readRecords(session.read, session.defaultSchema, live) : new Map()
  return { declared: session.declared, live: byKey(live), records }
}

function isDue(view: PlacedView, { live, records }: CurrentState, maxAge = 0): boolean {
  const found = live.get(view.key)
  if (!found?.materialized) throw refreshFault(found ? 'NOT_MATERIALIZED' : 'UNKNOWN_VIEW', view)
  return maxAge === 0 || !found.populated || (records.get(view.key)?.age ?? Infinity) >= maxAge
}

async function refreshInPlace(
  session: Session,
  job: RefreshJob,
  { concurrently, maxAge }: RefreshOptions,
): Promise<Modes> {
  const view = job.views[0]!
  // A role may be allowed to refresh and nothing else. Then only maxAge cannot work.
  const recording =
    maxAge !== undefined || (await readMetadataAccess(session.read, session.defaultSchema)).writable
  const current = await currentStateOf(session, job, recording)
  if (!isDue(view, current, maxAge)) return new Map([[view, { mode: 'skipped' }]])
  // A sync has turned it incremental since the jobs were planned.
  if (current.live.get(view.key)!.parts) return refreshBySwap(session, job, {})
  // A stand-in has no query to refresh it from.
  if (current.records.get(view.key)?.down?.standIn) return refreshBySwap(session, job, {})

  const mode = concurrently && current.live.get(view.key)!.populated ? 'concurrently' : 'plain'
  const refreshedAt = await serverTime(session)
  const sql = `REFRESH MATERIALIZED VIEW ${mode === 'concurrently' ? 'CONCURRENTLY ' : ''}${view.key}`
  session.announce(`refreshing ${display(view)}`, mode === 'plain' ? [view] : [])
  if (mode === 'plain') await session.execute(setLocally(STALL_LIMIT))
  await runSteps(session, [{ node: bareNode(view, view), sql, doing: 'refreshing' }])
  if (recording) await writeRecords(session, current.records, [[view, { refreshedAt }]])
  return new Map([[view, { mode }]])
}

async function refreshBySwap(session: Session, job: RefreshJob, { maxAge }: RefreshOptions): Promise<Modes> {
  await loadParser()
  let digests = new Map<string, ViewDigest>()
  const {
    changes,
    current: { records },
  } = await applyPlan(session, async () => {
    const current = await currentStateOf(session, job, true)
    digests = await readViewDigests(session.readQuickly, [...current.records.values()])
    const rebuild = new Set(job.views.filter((view) => isDue(view, current, maxAge)).map(({ key }) => key))
    const down = standInsAmong(rebuild, current)
    const plan = await preparePlan(session, current, { rebuild, down, rebuildsOnlyReaders: true })
    const emptied = plan.changes.find(
      ({ key, action, fill, node }) =>
        action === 'recreate' && node.materialized && !fill && (rebuild.has(key) || node.live!.populated),
    )
    if (!emptied) return plan
    throw viewError(
      'BUILD_FAILED',
      emptied.node,
      `cannot be filled: ${emptied.reason}`,
      'Refresh with withSources.',
    )
  })
  const swapped = changes
    .filter((change) => touches(change) && !change.node.down)
    .flatMap(({ key }) => records.get(key) ?? [])
  await carryFingerprints(session, digests, byKey(swapped))
  return new Map(
    changes.flatMap(({ key, fill, node: { declared } }) => {
      const asked = job.views.some((view) => view.key === key)
      return declared && (fill || asked) ? [[declared, { mode: fill ? 'swap' : 'skipped' }] as const] : []
    }),
  )
}

export async function runJob(
  scope: Scope,
  job: RefreshJob,
  options: RefreshOptions,
): Promise<RefreshResult[]> {
  const started = performance.now()
  const view = job.views[0]!
  const refresh = async (session: Session): Promise<Modes> => {
    // That migration may be awaiting this very refresh. It keeps syncs out meanwhile.
    const turn = monitorOf(scope.dataSource).isMigrating ? [] : refreshLocks(job.views, job.touches)
    const locks = [...turn, ...(job.isIncremental ? storeLocks(view) : [])]
    if (locks.length > 0) await takeAdvisoryLocks(session, locks)
    if (!job.isIncremental) return (options.swap ? refreshBySwap : refreshInPlace)(session, job, options)
    const outcome =
      session.declared.get(view.key)?.target === view.target &&
      (await refreshIncrementally(session, view, options))
    if (!outcome) throw new NotIncremental()
    return new Map([[view, outcome]])
  }
  const modes = await inRounds(transactionsIn(scope, options), refresh)
  const durationMs = Math.round(performance.now() - started)
  return [...modes].map(([{ target, schema, name }, outcome]) => ({
    view: target,
    schema,
    name,
    ...outcome,
    durationMs,
  }))
}
