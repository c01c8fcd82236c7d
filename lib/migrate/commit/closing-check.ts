// A migration that commits, and whose closing sync is then refused, leaves a schema on which neither release can run.
// So the last migration plans that sync first, for the views above the tables that the run has changed.
import type { Queries } from '../../declare/parse-queries'
import { faultsIn, inContext, PgViewsError } from '../../errors/error'
import { readRelations } from '../../postgres/catalog/relations'
import { readViewsFrom } from '../../postgres/catalog/views'
import { reachable, reversed } from '../../postgres/graph'
import { isLockFailure, isUncommittedEnumValue, sqlState } from '../../postgres/session/server-errors'
import { keysOf, qualified } from '../../postgres/sql/name'
import { lockTimeoutSetting, setLocally } from '../../postgres/sql/settings'
import { compareGrants } from '../../sync/compare/grants'
import { requireForce } from '../../sync/force-required'
import { planSync, resultsOfSync } from '../../sync/full-sync'
import { queriesIn } from '../../sync/operation/scope'
import { closingOptions } from '../closing-sync'
import type { Changed, RunSession } from '../state'
import { declaredSources } from './declared-sources'

/** What the commit has done already. */
export interface Restored {
  readonly queries: Queries
  /** The keys of the views that it has brought to their declarations. */
  readonly declared: ReadonlySet<string>
}

/** The keys of the views that the commit has left as the sync will. It leaves grants and storage to that sync. */
async function settledViews({ run, session }: RunSession, restored?: Restored): Promise<Set<string>> {
  const views = [...run.managed.values()].filter(
    ({ key, incremental }) => restored?.declared.has(key) && !incremental,
  )
  const { differing, faults } = await compareGrants(session, views)
  return new Set(run.options.rebuild || differing.length + faults.length > 0 ? [] : keysOf(views))
}

/** The keys of the views above what has changed, as they are in the database or as they are declared. */
async function viewsAbove(
  { run, session }: RunSession,
  changed: Changed,
  queries: Queries,
): Promise<string[]> {
  const known = Array.from(changed.oids, (oid) => ({ oid }))
  const relations = [...(await readRelations(session.readPlain, known)).values()]
  const live = await readViewsFrom(session.read, relations)
  const starts = [...changed.formerNames, ...relations, ...live]
  const sourcesOf = declaredSources(run, queries, [...starts, ...run.managed.values()])
  const above = reachable(starts.map(qualified), reversed(run.managed.keys(), sourcesOf))
  return [...[...above].filter((key) => run.managed.has(key)), ...(run.options.prune ? keysOf(live) : [])]
}

/** Gives why the sync would be refused, for `only` these views or for all. Nothing if only the commit can tell. */
async function refusalOf(
  { run, session }: RunSession,
  queries: Queries,
  only?: ReadonlySet<string>,
): Promise<PgViewsError | undefined> {
  const call = { storage: run.scope.storage, options: closingOptions(run.options) }
  // Under a snapshot a sync could make no view anew, but the closing sync has a transaction of its own.
  const request = { only, unfilled: session.environment.keepsSnapshot }
  try {
    const plan = await planSync(session, call, queries, request)
    if (plan.blocked) requireForce(resultsOfSync(session, plan, call.options))
    return undefined
  } catch (error) {
    if (!(error instanceof PgViewsError)) throw error
    const isCertain = ({ view, cause }: PgViewsError): boolean =>
      view !== undefined && !isLockFailure(cause) && !isUncommittedEnumValue(cause)
    return faultsIn(error).some(isCertain) ? error : undefined
  }
}

async function findRefusal(
  context: RunSession,
  changed: Changed,
  settled: ReadonlySet<string>,
  restored?: Restored,
): Promise<PgViewsError | undefined> {
  const { run, session } = context
  // The sync will see neither the migration's settings nor its temporary tables.
  const search_path = [session.searchPath, 'pg_temp'].filter(Boolean).join(', ')
  await session.execute(setLocally({ ...run.settings, search_path, ...lockTimeoutSetting(1) }))
  const queries = restored?.queries ?? (await queriesIn(run.scope))
  const views = (await viewsAbove(context, changed, queries)).filter((key) => !settled.has(key))
  if (views.length === 0) return undefined
  const refusal = await refusalOf(context, queries, reachable(views, declaredSources(run, queries)))
  // The views that were left out may change too, and so make room. Only the whole plan can tell.
  return refusal && refusalOf(context, queries)
}

/** Throws if the closing sync would refuse a view above what has changed. It runs no view's query, and waits for no lock. */
export async function checkClosingSync(
  context: RunSession,
  changed: Changed,
  restored?: Restored,
): Promise<void> {
  const { run, session } = context
  // A migration may have taken a role that says nothing about what the sync will be allowed.
  if (session.environment.user !== run.user) return
  const settled = await settledViews(context, restored)
  if (settled.size === run.managed.size && !run.options.prune) return
  const refusal = await session
    .withRollback(() => findRefusal(context, changed, settled, restored))
    .catch((error: unknown) => {
      if (!sqlState(error)) throw error
    })
  if (refusal)
    throw inContext('The migration is rolled back, because the sync after it would be refused.', refusal)
}
