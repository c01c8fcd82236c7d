import { createHash } from 'node:crypto'
import type { PlacedViews } from '../../declare/declared-view'
import type { Reader } from '../../postgres/catalog/reader'
import { AWAITING_TURN } from '../../postgres/session/monitor'
import { keysOf, type Name } from '../../postgres/sql/name'
import { lockTimeoutSetting, setLocally } from '../../postgres/sql/settings'
import type { ViewSession } from './view-session'

/**
 * These keep this package's operations apart. They are taken in the order of this file, and a `Refresher`'s after those.
 * Releases run side by side in a rolling deploy, so the names must never change.
 *
 * Most locks are per schema. A sync of the first release takes `sync` and `refreshes` exclusively, so this release
 * takes them shared to keep it out. That release's refreshes are kept out by the locks on single views.
 */
export interface AdvisoryLock {
  readonly name: string
  readonly shared?: boolean
}

function inSchemas(name: string, views: Iterable<Pick<Name, 'schema'>>, shared = false): AdvisoryLock[] {
  const schemas = new Set([...views].map(({ schema }) => schema))
  return [...schemas].sort().map((schema) => ({ name: `${name} in ${schema}`, shared }))
}

export function viewLocks(keys: readonly string[]): AdvisoryLock[] {
  return [...keys].sort().map((key) => ({ name: `view ${key}` }))
}

/** Keeps other syncs, clears and migrations out. A view that is only mapped takes no lock: all tenants may share it. */
export function syncLocks({ defaultSchema, managed }: PlacedViews): AdvisoryLock[] {
  return [
    { name: 'sync', shared: true },
    ...inSchemas('sync', [{ schema: defaultSchema ?? '' }, ...managed.values()]),
  ]
}

/** Keeps refreshes out as well, for whoever changes views. */
export function changeLocks(views: PlacedViews): AdvisoryLock[] {
  const managed = [...views.managed.values()]
  return [
    ...syncLocks(views),
    ...inSchemas('refreshes', [{ schema: views.defaultSchema ?? '' }, ...managed]),
    ...viewLocks(keysOf(managed.filter(({ materialized }) => materialized))),
  ]
}

/** For a refresh of these views. `touches` are the keys of all views that it changes. */
export function refreshLocks(views: readonly Name[], touches: readonly string[]): AdvisoryLock[] {
  return [{ name: 'refreshes', shared: true }, ...inSchemas('refreshes', views, true), ...viewLocks(touches)]
}

/** For creating `pgviews_metadata`. */
export function metadataLocks(schema: string): AdvisoryLock[] {
  return [{ name: 'metadata', shared: true }, ...inSchemas('metadata', [{ schema }])]
}

function lock({ name, shared }: AdvisoryLock, verb: 'pg' | 'pg_try'): string {
  const id = createHash('sha256').update(`pgviews-typeorm ${name}`).digest().readBigInt64BE()
  return `${verb}_advisory_xact_lock${shared ? '_shared' : ''}('${id}'::bigint)`
}

/**
 * Takes advisory locks, by default however long that takes. Only the wait for this data source's own migration has a
 * limit, since that migration may be awaiting this very call.
 */
export function takeAdvisoryLocks(
  session: ViewSession,
  locks: readonly AdvisoryLock[],
  patience = 0,
): Promise<void> {
  takeAdvisoryLocksNext(session, locks, patience)
  return session.flush()
}

/** `takeAdvisoryLocks` in the round trip of the session's next query, before that runs. */
export function takeAdvisoryLocksNext(
  session: ViewSession,
  locks: readonly AdvisoryLock[],
  patience = 0,
): void {
  const { statement_timeout } = session.environment.settings
  const { isMigrating } = session.shared
  const limit = isMigrating ? lockTimeoutSetting(session.lockTimeout).lock_timeout : patience
  session.announce(
    isMigrating
      ? "waiting for this data source's migration (inside a migration, call pgViews(runner.manager))"
      : AWAITING_TURN,
  )
  session.outbox.add(
    [
      setLocally({ lock_timeout: String(limit), statement_timeout: '0' }),
      ...locks.map((wanted) => `SELECT ${lock(wanted, 'pg')}`),
      setLocally({ ...lockTimeoutSetting(session.lockTimeout), statement_timeout }),
    ],
    () => session.announce('reading the catalogs'),
  )
}

/** Takes these locks without waiting, up to the first that is not free, and says whether it got all. */
export async function tryAdvisoryLocks(read: Reader, locks: readonly AdvisoryLock[]): Promise<boolean> {
  const tries = locks.map((wanted) => `WHEN NOT ${lock(wanted, 'pg_try')} THEN false`)
  const [row] = await read<{ had: boolean }>(`SELECT CASE ${tries.join(' ')} ELSE true END AS had`)
  return row!.had
}
