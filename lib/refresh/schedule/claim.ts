// A scheduled refresh gives way to everyone. Nobody awaits it, and it can be tried again in a moment.
import { readViewsBeneath } from '../../postgres/catalog/beneath'
import { oidsOf } from '../../postgres/catalog/fragments'
import { readVisibleRecords } from '../../postgres/catalog/records'
import { reachable } from '../../postgres/graph'
import { isLockFailure } from '../../postgres/session/server-errors'
import { fromKey } from '../../postgres/sql/name'
import { lockTimeoutSetting, setLocally } from '../../postgres/sql/settings'
import {
  type AdvisoryLock,
  refreshLocks,
  takeAdvisoryLocks,
  tryAdvisoryLocks,
} from '../../sync/operation/advisory-locks'
import type { ViewSession } from '../../sync/operation/view-session'
import { versionOf, type ViewFreshness } from '../freshness'
import type { RefreshJob } from '../jobs'

/** Well below any `deadlock_timeout`, after which PostgreSQL might end the transaction that is in the way. */
const BRIEF_MS = 100

/** `taken`: another has the view, or has dealt with it since it was chosen. `blocked`: what it reads is locked. */
export type Claim = 'claimed' | 'taken' | 'blocked'

async function takesTurn(session: ViewSession, { views, touches, refresher }: RefreshJob): Promise<boolean> {
  const locksFor = (keys: readonly string[]): AdvisoryLock[] => [
    ...refreshLocks(views, keys),
    ...refresher.locks(views[0]!),
  ]
  if (touches.length === 1) return tryAdvisoryLocks(session.readPlain, locksFor(touches))
  // A swap needs the views above too. It queues for those, or callers who keep refreshing one would always come first.
  const isFree = await session.withRollback(() =>
    tryAdvisoryLocks(session.readPlain, locksFor([views[0]!.key])),
  )
  if (isFree) await takeAdvisoryLocks(session, locksFor(touches), session.lockTimeout)
  return isFree
}

/**
 * Takes the locks that the job's queries will need on what they read, all or none. A refresh that waited for one of them
 * while it held another could deadlock with a transaction that truncates two tables, or truncates and then refreshes.
 */
async function locksSources(session: ViewSession, { touches }: RefreshJob): Promise<boolean> {
  const beneath = await readViewsBeneath(session.readQuickly, touches.map(fromKey))
  const runs = (key: string): boolean => touches.includes(key) || beneath.get(key)?.materialized === false
  const views = [...reachable(touches, (key) => (runs(key) ? (beneath.get(key)?.reads ?? []) : []))].filter(
    runs,
  )
  const [briefly, asBefore] = [BRIEF_MS, session.lockTimeout].map((limit) =>
    setLocally(lockTimeoutSetting(limit)),
  )
  // LOCK TABLE refuses materialized views, and needs a right on each table. Printing a query locks all that it names.
  const print = `SELECT count(pg_get_viewdef(oid)) FROM (${oidsOf(views.map(fromKey))}) views`
  return session.executeInSavepoint(`${briefly}; ${print}; ${asBefore}`).then(
    () => true,
    (error: unknown) => (isLockFailure(error) ? false : Promise.reject(error)),
  )
}

/** Takes what a job needs, for a view that a look has found as `chosen`. */
export async function claimJob(session: ViewSession, job: RefreshJob, chosen: ViewFreshness): Promise<Claim> {
  if (!(await takesTurn(session, job))) return 'taken'
  const records = await readVisibleRecords(session.readPlain, session.defaultSchema, [chosen.view])
  if (versionOf(records.get(chosen.view.key)) !== chosen.version) return 'taken'
  return (await locksSources(session, job)) ? 'claimed' : 'blocked'
}
