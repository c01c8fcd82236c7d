import { unclaimedRecords } from '../apply/orphans'
import { readRecords } from '../catalog/records'
import { type Digests, readDigests, unchangedViews } from '../compare/fingerprint'
import type { Sources } from '../declare/resolve-query'
import { checkStockViews } from '../declare/stock-views'
import type { ViewResult } from '../plan/reports'
import { NOT_COMPARED, resultOf, UNDECLARED, UP_TO_DATE } from '../plan/results'
import { bareNode, titleOf } from '../plan/view-node'
import { syncLocks, takeAdvisoryLocks, tryAdvisoryLocks } from '../session/advisory-locks'
import { warn } from '../session/log'
import { type Scope, sourcesIn } from '../session/scope'
import { type Session, withSession } from '../session/session'
import type { SyncOptions } from './options'

interface FingerprintCheck {
  readonly digests: Digests
  /** Present if there is surely nothing to do. */
  readonly results?: ViewResult[]
}

/** Only reads, and waits for nothing. */
async function checkFingerprints(
  session: Session,
  sources: Sources,
  { update, rebuild, prune }: SyncOptions,
): Promise<FingerprintCheck> {
  const { declared } = session
  const records = await readRecords(session.readPlain, session.home)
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
  const results = [
    ...views.map((view) => resultOf(view, 'EXISTS', update === false ? NOT_COMPARED : UP_TO_DATE)),
    ...orphans.map((orphan) => resultOf(orphan, 'ORPHANED', UNDECLARED)),
  ]
  return { digests, results }
}

function warnOfAbsent({ declared, dataSource }: Session, { views }: Digests): void {
  for (const view of declared.values()) {
    if (view.source === undefined && !views.has(view.key))
      warn(
        dataSource,
        `${titleOf(bareNode(view, view))} is not in the database, and sync does not create it.`,
      )
  }
}

/** With `FORCE_REQUIRED` among the results, nothing was changed. */
export async function syncViews(
  scope: Scope,
  options: SyncOptions,
  mode: 'plan' | 'apply',
): Promise<ViewResult[]> {
  await checkStockViews(scope.dataSource)
  const sources = await sourcesIn(scope)
  return withSession(scope, options, async (session) => {
    let { digests, results } = await checkFingerprints(session, sources, options)
    warnOfAbsent(session, digests)
    if (mode === 'apply' && !results && !(await tryAdvisoryLocks(session.readPlain, syncLocks(session)))) {
      // The sync that this one waits for may do all its work.
      await takeAdvisoryLocks(session, syncLocks(session))
      ;({ digests, results } = await checkFingerprints(session, sources, options))
    }
    if (mode === 'apply' && results) return results
    const { planInFull, syncInFull } = await import('./full-sync')
    return mode === 'plan'
      ? planInFull(session, sources, options)
      : syncInFull(session, sources, options, digests)
  })
}
