// A scheduled refresh gives way to everyone. Nobody awaits it, and it can be tried again in a moment.
import { performance } from 'node:perf_hooks'
import { readViewsBeneath } from '../../postgres/catalog/beneath'
import { oidsOf } from '../../postgres/catalog/fragments'
import { readVisibleRecords } from '../../postgres/catalog/records'
import { reachable } from '../../postgres/graph'
import { isLockFailure } from '../../postgres/session/server-errors'
import { fromKey } from '../../postgres/sql/name'
import {
  refreshLocks,
  takeAdvisoryLocks,
  tryAdvisoryLocks,
  viewLocks,
} from '../../sync/operation/advisory-locks'
import type { ViewSession } from '../../sync/operation/view-session'
import { versionOf, type ViewFreshness } from '../freshness'
import type { RefreshJob } from '../jobs'

/** Well below any `deadlock_timeout`, after which PostgreSQL might end the transaction that is in the way. */
const BRIEF_MS = 100

/** `taken`: another has the view, or has dealt with it since it was chosen. `blocked`: what else it needs is locked. */
export type Claim = 'claimed' | 'taken' | 'blocked'

/** A view that a look has found due. */
export interface Wanted {
  readonly stored: ViewFreshness
  readonly maxLag: number
  /** A swap may queue for the views above, which callers might never leave free. */
  readonly queues: boolean
}

/** Whether `locking` has got its locks in time. If not, the transaction has none of them. */
function getsLocks(session: ViewSession, locking: () => Promise<unknown>): Promise<boolean> {
  return session.savepoint(locking).then(
    () => true,
    (error: unknown) => (isLockFailure(error) ? false : Promise.reject(error)),
  )
}

/**
 * Queues for these views. It waits long only for the first, while it holds none. The others share half of
 * `deadlock_timeout`, after which PostgreSQL might end a transaction that waits for the first.
 */
async function queueFor(session: ViewSession, keys: readonly string[], patience: number): Promise<void> {
  let deadline: number | undefined
  for (const key of keys) {
    const left = deadline === undefined ? patience : Math.max(1, Math.round(deadline - performance.now()))
    if (!(await getsLocks(session, () => takeAdvisoryLocks(session, viewLocks([key]), left)))) return
    deadline ??= performance.now() + session.environment.deadlockTimeout / 2
  }
}

/** Takes the job's advisory locks. A swap needs those of the views above too. */
async function takeTurn(session: ViewSession, job: RefreshJob, { queues, maxLag }: Wanted): Promise<Claim> {
  const { views, touches, refresher } = job
  const take = (keys: readonly string[]): Promise<boolean> =>
    tryAdvisoryLocks(session.readPlain, [...refreshLocks(views, keys), ...refresher.locks(views[0]!)])
  const isFree = (key: string): Promise<boolean> => session.withRollback(() => take([key]))
  if (touches.length === 1) return (await take(touches)) ? 'claimed' : 'taken'
  if (!(await isFree(views[0]!.key))) return 'taken'
  const [busy, free]: [string[], string[]] = [[], []]
  for (const key of queues ? touches : []) ((await isFree(key)) ? free : busy).push(key)
  await queueFor(session, [...busy, ...free], Math.round(Math.min(maxLag, session.lockTimeout)))
  return (await take(touches)) ? 'claimed' : 'blocked'
}

/**
 * Takes the locks that the job's queries will need on what they read, all or none. A refresh that waited for one of them
 * while it held another could deadlock with a transaction that truncates two tables, or truncates and then refreshes.
 */
async function locksSources(session: ViewSession, { touches }: RefreshJob): Promise<boolean> {
  const beneath = await readViewsBeneath(session.readQuickly, touches.map(fromKey))
  const runs = (key: string): boolean => touches.includes(key) || beneath.get(key)?.materialized === false
  const read = [...reachable(touches, (key) => (runs(key) ? (beneath.get(key)?.reads ?? []) : []))]
  // LOCK TABLE refuses materialized views, and needs a right on each table. Printing a query locks all that it names, and
  // listing a table's partitions locks those.
  const print = `SELECT count(pg_get_viewdef(oid)) FROM (${oidsOf(read.filter(runs).map(fromKey))}) views`
  const tables = read.filter((key) => !beneath.has(key)).map(fromKey)
  const list = `SELECT count(*) FROM (${oidsOf(tables)}) tables, pg_partition_tree(oid)`
  return getsLocks(session, () => session.executeWithLockTimeout(BRIEF_MS, [print, list]))
}

/** Takes what a job needs. */
export async function claimJob(session: ViewSession, job: RefreshJob, wanted: Wanted): Promise<Claim> {
  const [turn, { view, version }] = [await takeTurn(session, job, wanted), wanted.stored]
  if (turn !== 'claimed') return turn
  const records = await readVisibleRecords(session.readPlain, session.defaultSchema, [view])
  if (versionOf(records.get(view.key)) !== version) return 'taken'
  return (await locksSources(session, job)) ? 'claimed' : 'blocked'
}
