// The modes in which an ordinary materialized view is refreshed: plain, concurrently, and by a swap.
import type { PlacedView } from '../declare/declared-view'
import { viewError } from '../declare/view-errors'
import { readViewDigests, type ViewDigest } from '../postgres/catalog/fingerprints'
import { readMetadataAccess, readVisibleRecords } from '../postgres/catalog/records'
import { readViewsFrom } from '../postgres/catalog/views'
import { byKey, display, keysOf, type Name } from '../postgres/sql/name'
import { loadParser } from '../postgres/sql/parser'
import { setLocally, STALL_LIMIT } from '../postgres/sql/settings'
import { applyPlan } from '../sync/apply/apply-plan'
import { preparePlan } from '../sync/apply/prepare-plan'
import { recordRefresh, startRefresh } from '../sync/apply/refresh-records'
import { carryFingerprints } from '../sync/compare/fingerprint'
import { START_OVER, type StartOver } from '../sync/operation/attempts'
import { runSteps } from '../sync/operation/run-steps'
import type { ViewSession } from '../sync/operation/view-session'
import { touches } from '../sync/plan/change'
import { type CurrentState, standInsAmong } from '../sync/plan/request'
import { bareNode } from '../sync/plan/view-node'
import { refreshFault } from './faults'
import { type Refreshed, type Refresher, type RefreshTask, skippedBelow } from './refresher'

async function readStateOf(session: ViewSession, views: readonly Name[]): Promise<CurrentState> {
  const live = await readViewsFrom(session.read, views)
  const records = await readVisibleRecords(session.readPlain, session.defaultSchema, live)
  return { declared: session.declared, live: byKey(live), records }
}

function isDue(view: PlacedView, { live, records }: CurrentState, maxAge: number): boolean {
  const found = live.get(view.key)
  if (!found?.materialized) throw refreshFault(found ? 'NOT_MATERIALIZED' : 'UNKNOWN_VIEW', view)
  return maxAge === 0 || !found.populated || (records.get(view.key)?.age ?? Infinity) >= maxAge
}

async function refreshInPlace(
  views: readonly PlacedView[],
  task: RefreshTask,
): Promise<Refreshed | StartOver> {
  const [view, { session }, { concurrently }] = [views[0]!, task.attempt, task.options]
  const maxAge = skippedBelow(task)
  const current = await readStateOf(session, views)
  if (!isDue(view, current, maxAge)) return new Map([[view, { mode: 'skipped' }]])
  const live = current.live.get(view.key)!
  // REFRESH cannot serve a stand-in, which has no query, nor a view whose rows a sync has just moved to another relation.
  const isStandIn = current.records.get(view.key)?.down?.standIn
  if (
    live.parts ||
    (isStandIn && (await readMetadataAccess(session.readPlain, session.defaultSchema)).writable)
  )
    return refreshBySwap(views, { ...task, options: {} })

  const mode = concurrently && live.populated ? 'concurrently' : 'plain'
  const start = await startRefresh(session, [view.key])
  const sql = `REFRESH MATERIALIZED VIEW ${mode === 'concurrently' ? 'CONCURRENTLY ' : ''}${view.key}`
  session.announce(`refreshing ${display(view)}`, mode === 'plain' ? [view] : [])
  if (mode === 'plain') await session.execute(setLocally(STALL_LIMIT))
  await runSteps(session, [{ node: bareNode(view, view), sql, doing: 'refreshing' }])
  await recordRefresh(session, current.records, view, start, maxAge > 0)
  return new Map([[view, { mode }]])
}

async function refreshBySwap(
  views: readonly PlacedView[],
  task: RefreshTask,
): Promise<Refreshed | StartOver> {
  const { attempt, storage } = task
  const { session } = attempt
  await loadParser()
  let digests = new Map<string, ViewDigest>()
  const applied = await applyPlan(attempt, async () => {
    const maxAge = skippedBelow(task)
    const current = await readStateOf(session, views)
    digests = await readViewDigests(session.readQuickly, [...current.records.values()])
    const rebuild = new Set(keysOf(views.filter((view) => isDue(view, current, maxAge))))
    const down = standInsAmong(rebuild, current)
    const refresh = { countsOnRecord: maxAge > 0 }
    const plan = await preparePlan(session, storage, current, { rebuild, down, refresh })
    const emptied = plan.changes.find(
      ({ key, action, fill, node }) =>
        action === 'recreate' && node.materialized && !fill && (rebuild.has(key) || node.live!.populated),
    )
    if (!emptied) return plan
    const problem = `cannot be filled: ${emptied.reason}`
    throw viewError('BUILD_FAILED', emptied.node, problem, 'Refresh with withSources.')
  })
  if (applied === START_OVER) return applied
  const swapped = applied.changes
    .filter((change) => touches(change) && !change.node.down)
    .flatMap(({ key }) => applied.current.records.get(key) ?? [])
  await carryFingerprints(session, digests, byKey(swapped))
  return new Map(
    applied.changes.flatMap(({ key, fill, node: { declared } }) => {
      const asked = views.some((view) => view.key === key)
      return declared && (fill || asked) ? [[declared, { mode: fill ? 'swap' : 'skipped' }] as const] : []
    }),
  )
}

export const ordinaryRefresher = {
  ignoresMode: false,
  locks: () => [],
  async refresh(views, task) {
    // Its reads may wait for tables, which must not pass for the wait for its turn.
    await task.attempt.session.flush()
    return (task.options.swap ? refreshBySwap : refreshInPlace)(views, task)
  },
} satisfies Refresher
