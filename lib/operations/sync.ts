import { unclaimedRecords } from '../apply/orphans'
import { readRecords } from '../catalog/records'
import { type Reading, takeReading, unchangedViews } from '../compare/fingerprint'
import type { Sources } from '../declare/resolve-query'
import { checkStockViews } from '../declare/stock-views'
import type { ViewResult } from '../plan/reports'
import { NOT_COMPARED, resultOf, UNDECLARED, UP_TO_DATE } from '../plan/results'
import { bareSubject, titleOf } from '../plan/view-node'
import { awaitTurns, syncTurns, tryTurns } from '../session/advisory-locks'
import { warn } from '../session/log'
import { type Scope, sourcesIn } from '../session/scope'
import { type Session, withSession } from '../session/session'
import type { SyncOptions } from './options'

interface Glance {
  readonly reading: Reading
  /** Present if there is surely nothing to do. */
  readonly results?: ViewResult[]
}

/** Only reads, and waits for nothing. */
async function glance(
  session: Session,
  sources: Sources,
  { update, rebuild, prune }: SyncOptions,
): Promise<Glance> {
  const { declared } = session
  const records = await readRecords(session.readPlain, session.home)
  const reading = await takeReading(
    session,
    sources,
    [...records.values()].filter(({ key }) => !declared.has(key)),
  )
  const views = unchangedViews(session, reading, records)
  const { orphans, released } = unclaimedRecords(session, { declared, records, live: reading.views })
  const isAsked =
    (rebuild && views?.some(({ materialized }) => materialized)) || (prune && orphans.length > 0)
  if (!views || isAsked || released.length > 0) return { reading }
  const results = [
    ...views.map((view) => resultOf(view, 'EXISTS', update === false ? NOT_COMPARED : UP_TO_DATE)),
    ...orphans.map((orphan) => resultOf(orphan, 'ORPHANED', UNDECLARED)),
  ]
  return { reading, results }
}

function warnOfAbsent({ declared, dataSource }: Session, { views }: Reading): void {
  for (const view of declared.values()) {
    if (view.source === undefined && !views.has(view.key))
      warn(
        dataSource,
        `${titleOf(bareSubject(view, view))} is not in the database, and sync does not create it.`,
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
    let { reading, results } = await glance(session, sources, options)
    warnOfAbsent(session, reading)
    if (mode === 'apply' && !results && !(await tryTurns(session.readPlain, syncTurns(session)))) {
      // The sync that this one waits for may do all its work.
      await awaitTurns(session, syncTurns(session))
      ;({ reading, results } = await glance(session, sources, options))
    }
    if (mode === 'apply' && results) return results
    const { planInFull, syncInFull } = await import('./full-sync')
    return mode === 'plan'
      ? planInFull(session, sources, options)
      : syncInFull(session, sources, options, reading)
  })
}
