// Every start of every instance runs a sync that finds nothing to do, so whatever only the others need is imported late.
import type { PlacedView } from '../declare/declared-view'
import type { QueryTexts } from '../declare/resolve-query'
import { checkStockViews } from '../declare/stock-views'
import { titleOf } from '../declare/view-errors'
import { warningsAbout } from '../declare/warnings'
import { PgViewsError } from '../errors/error'
import { readSchemasWithParts } from '../incremental/catalog/captures'
import { readRecords, type ViewRecord } from '../postgres/catalog/records'
import { readViewsNamed } from '../postgres/catalog/relations'
import { warn } from '../postgres/session/log'
import type { Session } from '../postgres/session/session'
import { type Digests, readDigests, unchangedViews } from './compare/fingerprint'
import { syncLocks, takeAdvisoryLocks, tryAdvisoryLocks } from './operation/advisory-locks'
import { inRounds, transactionsIn } from './operation/attempts'
import { queryTextsIn, type Scope } from './operation/scope'
import type { SyncOptions } from './options'
import { unclaimedRecords } from './orphans'
import { NOT_COMPARED, resultOf, UNDECLARED, UP_TO_DATE, type ViewResult } from './view-result'

interface FingerprintCheck {
  readonly digests: Digests
  /** Present if there is surely nothing to do. */
  readonly results?: ViewResult[]
}

async function haveTheirGrants(session: Session, views: readonly PlacedView[]): Promise<boolean> {
  if (views.every(({ grants }) => grants.size === 0)) return true
  const { compareGrants } = await import('./compare/grants')
  const { faults, differing } = await compareGrants(session, views)
  return faults.length + differing.length === 0
}

async function haveTheirStores(
  session: Session,
  views: readonly PlacedView[],
  records: Iterable<ViewRecord>,
): Promise<boolean> {
  const incremental = views.filter((view) => view.incremental)
  if (incremental.length === 0 && (await readSchemasWithParts(session.readPlain)).length === 0) return true
  return (await import('../incremental/sync/inventory')).areStoresSettled(session, incremental, records)
}

/** Only reads, and waits for nothing. */
async function checkFingerprints(
  session: Session,
  sources: QueryTexts,
  { update, rebuild, prune }: SyncOptions,
): Promise<FingerprintCheck> {
  const { declared } = session
  const records = await readRecords(session.readPlain, session.defaultSchema)
  const digests = await readDigests(
    session,
    sources,
    [...records.values()].filter(({ key }) => !declared.has(key)),
  )
  const views = unchangedViews(session, digests, records)
  const { orphans, released } = unclaimedRecords(session, { declared, records, live: digests.views })
  const isAsked =
    (rebuild && views?.some(({ materialized }) => materialized)) || (prune && orphans.length > 0)
  if (!views || isAsked || released.length > 0) return { digests }
  if (!(await haveTheirGrants(session, views))) return { digests }
  if (!(await haveTheirStores(session, views, records.values()))) return { digests }
  const results = [
    ...views.map((view) => resultOf(view, 'EXISTS', update === false ? NOT_COMPARED : UP_TO_DATE)),
    ...orphans.map((orphan) => resultOf(orphan, 'ORPHANED', UNDECLARED)),
  ]
  return { digests, results }
}

function warnOfAbsent({ declared, dataSource }: Session, present: ReadonlyMap<string, unknown>): void {
  for (const view of declared.values()) {
    if (view.source === undefined && !present.has(view.key))
      warn(dataSource, `${titleOf(view)} is not in the database, and sync does not create it.`)
  }
}

function warnOfQueries({ dataSource }: Scope, sources: QueryTexts): void {
  for (const [{ name }, source] of sources) {
    for (const warning of source instanceof PgViewsError ? [] : warningsAbout(source))
      warn(dataSource, `The query of ${name} ${warning}`)
  }
}

async function sync(session: Session, sources: QueryTexts, options: SyncOptions): Promise<ViewResult[]> {
  let { digests, results } = await checkFingerprints(session, sources, options)
  warnOfAbsent(session, digests.views)
  if (!results && !(await tryAdvisoryLocks(session.readPlain, syncLocks(session)))) {
    // The sync that this one waits for may do all its work.
    await takeAdvisoryLocks(session, syncLocks(session))
    ;({ digests, results } = await checkFingerprints(session, sources, options))
  }
  return results ?? (await import('./full-sync')).syncInFull(session, sources, options, digests)
}

async function plan(session: Session, sources: QueryTexts, options: SyncOptions): Promise<ViewResult[]> {
  const mapped = [...session.declared.values()].filter(({ source }) => source === undefined)
  warnOfAbsent(session, await readViewsNamed(session.readPlain, mapped))
  return (await import('./full-sync')).planInFull(session, sources, options)
}

/** With `FORCE_REQUIRED` among the results, nothing was changed. */
export async function syncViews(
  scope: Scope,
  options: SyncOptions,
  mode: 'plan' | 'apply',
): Promise<ViewResult[]> {
  await checkStockViews(scope.dataSource)
  const sources = await queryTextsIn(scope)
  warnOfQueries(scope, sources)
  return inRounds(transactionsIn(scope, options), (session) =>
    (mode === 'plan' ? plan : sync)(session, sources, options).catch(async (error: unknown) => {
      const { blamePendingMigrations } = await import('./history')
      // Inside a migration, that very migration is pending.
      throw scope.nested ? error : await blamePendingMigrations(session, error)
    }),
  )
}
