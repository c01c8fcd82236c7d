// Every start of every instance runs a sync that finds nothing to do, so whatever only the others need is imported late.
import type { PlacedView } from '../declare/declared-view'
import type { QueryTexts } from '../declare/resolve-query'
import { checkStockViews } from '../declare/stock-views'
import { titleOf } from '../declare/view-errors'
import { warningsAbout } from '../declare/warnings'
import { PgViewsError } from '../errors/error'
import { readRecords } from '../postgres/catalog/records'
import { readViewsNamed } from '../postgres/catalog/relations'
import { warn } from '../postgres/session/log'
import { type Digests, readDigests, unchangedViews } from './compare/fingerprint'
import type { SyncCall } from './full-sync'
import { syncLocks, takeAdvisoryLocks, tryAdvisoryLocks } from './operation/advisory-locks'
import { type Attempt, inAttempts, type StartOver } from './operation/attempts'
import { queryTextsIn, type Scope, transactionsIn } from './operation/scope'
import type { ViewSession } from './operation/view-session'
import type { SyncOptions } from './options'
import { unclaimedRecords } from './orphans'
import { NOT_COMPARED, resultOf, UNDECLARED, UP_TO_DATE, type ViewResult } from './results'

interface FingerprintCheck {
  readonly digests: Digests
  /** The results of the sync, if there is surely nothing to do. */
  readonly results?: ViewResult[]
}

async function haveTheirGrants(session: ViewSession, views: readonly PlacedView[]): Promise<boolean> {
  if (views.every(({ grants }) => grants.size === 0)) return true
  const { compareGrants } = await import('./compare/grants')
  const { faults, differing } = await compareGrants(session, views)
  return faults.length + differing.length === 0
}

async function haveTheirComments(session: ViewSession, views: readonly PlacedView[]): Promise<boolean> {
  if (views.every(({ comment }) => comment === undefined)) return true
  return (await (await import('./compare/comments')).miscommented(session, views)).length === 0
}

/** The parser keeps what it has read. If it does not load, the sync says so when it needs it. */
async function parseAhead(texts: QueryTexts): Promise<unknown> {
  return (await import('../declare/parse-queries')).parseQueries(texts).catch(() => {})
}

/** Tells from the fingerprints whether a sync has nothing to do. It only reads, and waits for no lock. */
async function checkFingerprints(
  session: ViewSession,
  { storage, texts, options }: SyncCall,
): Promise<FingerprintCheck> {
  const { update, rebuild, prune } = options
  const { declared } = session
  const records = await readRecords(session.readPlain, session.defaultSchema)
  const undeclared = [...records.values()].filter(({ key }) => !declared.has(key))
  // A view without a record means work, so the queries are parsed while the server computes the digests.
  const hasWork = [...session.managed.keys()].some((key) => !records.has(key))
  const [digests] = await Promise.all([readDigests(session, texts, undeclared), hasWork && parseAhead(texts)])
  const views = unchangedViews(session, digests, records)
  const { orphans, released } = unclaimedRecords(session, { declared, records, live: digests.views })
  const isAsked =
    (rebuild && views?.some(({ materialized }) => materialized)) || (prune && orphans.length > 0)
  if (!views || isAsked || released.length > 0) return { digests }
  if (!(await haveTheirGrants(session, views)) || !(await haveTheirComments(session, views)))
    return { digests }
  if (!(await storage.isSettled(session, records.values()))) return { digests }
  const results = [
    ...views.map((view) => resultOf(view, 'EXISTS', update === false ? NOT_COMPARED : UP_TO_DATE)),
    ...orphans.map((orphan) => resultOf(orphan, 'ORPHANED', UNDECLARED)),
  ]
  return { digests, results }
}

function warnOfAbsent(session: ViewSession, present: ReadonlyMap<string, unknown>): void {
  for (const view of session.declared.values()) {
    if (view.source === undefined && !present.has(view.key))
      session.warn(`${titleOf(view)} is not in the database, and sync does not create it.`)
  }
}

function warnOfQueries({ dataSource }: Scope, texts: QueryTexts): void {
  for (const [{ name }, source] of texts) {
    for (const warning of source instanceof PgViewsError ? [] : warningsAbout(source))
      warn(dataSource, `The query of ${name} ${warning}`)
  }
}

async function sync(attempt: Attempt, call: SyncCall): Promise<ViewResult[] | StartOver> {
  const { session } = attempt
  let check = await checkFingerprints(session, call)
  warnOfAbsent(session, check.digests.views)
  if (!check.results && !(await tryAdvisoryLocks(session.readPlain, syncLocks(session)))) {
    // The sync that this one waits for may do all its work.
    await takeAdvisoryLocks(session, syncLocks(session))
    check = await checkFingerprints(session, call)
  }
  return (
    check.results ??
    (await (await import('./old-release')).leaveToNewerRelease(session, call)) ??
    (await import('./full-sync')).syncInFull(attempt, call, check.digests)
  )
}

async function plan(session: ViewSession, call: SyncCall, mode: SyncMode): Promise<ViewResult[]> {
  const mapped = [...session.declared.values()].filter(({ source }) => source === undefined)
  warnOfAbsent(session, await readViewsNamed(session.readPlain, mapped))
  const left = await (await import('./old-release')).leaveToNewerRelease(session, call)
  return (mode === 'rehearse' && left) || (await import('./full-sync')).planInFull(session, call)
}

/** `plan` shows the differences even where an old release would leave them. `rehearse` shows what `apply` would do. */
export type SyncMode = 'apply' | 'plan' | 'rehearse'

/** Syncs, or only plans. With `FORCE_REQUIRED` among the results, nothing was changed. */
export async function syncViews(scope: Scope, options: SyncOptions, mode: SyncMode): Promise<ViewResult[]> {
  await checkStockViews(scope.dataSource, scope.shared.declared)
  const call = { storage: scope.storage, texts: await queryTextsIn(scope), options }
  warnOfQueries(scope, call.texts)
  return inAttempts(transactionsIn(scope, options), (attempt) =>
    (mode === 'apply' ? sync(attempt, call) : plan(attempt.session, call, mode)).catch(
      async (error: unknown) => {
        const { blamePendingMigrations } = await import('./history')
        // Inside a migration, that very migration is pending.
        throw scope.nested ? error : await blamePendingMigrations(attempt.session, error)
      },
    ),
  )
}
