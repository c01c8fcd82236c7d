// The previous release may run its deploy command again, after a newer one has changed the views. The history of
// migrations alone cannot tell that, since services that share its table all look old by it. So the views' records decide.
import { parseQueries } from '../declare/parse-queries'
import { PgViewsError } from '../errors/error'
import { readRecords } from '../postgres/catalog/records'
import { keysOf, qualified } from '../postgres/sql/name'
import type { Plan } from './apply/prepare-plan'
import { needsForce } from './force-required'
import { planSync, resultsOfSync, type SyncCall } from './full-sync'
import { listedMigrations, tryHistory } from './history'
import type { ViewSession } from './operation/view-session'
import { touches } from './plan/change'
import { resultOf, type ViewResult } from './results'

/** The keys of the views that a plan changes or drops. */
function changedBy({ changes, request }: Plan): string[] {
  const changed = changes.filter((change) => touches(change) && (change.node.live || change.node.down))
  return [...keysOf(changed), ...request.drop!]
}

/** If this sync would undo a newer release, warns, and gives the results of changing nothing. */
export async function leaveToNewerRelease(
  session: ViewSession,
  call: SyncCall,
): Promise<ViewResult[] | undefined> {
  const listed = listedMigrations(session.dataSource)
  if (call.options.force || listed.length === 0) return undefined
  const records = await readRecords(session.readPlain, session.defaultSchema)
  const unlistedAmong = (keys: Iterable<string>): string | undefined =>
    Array.from(keys, (key) => records.get(key)?.details?.migration).find(
      (migration) => migration && !listed.includes(migration),
    )
  if (!unlistedAmong(records.keys())) return undefined

  // The old declarations may not even fit the newer tables.
  const plan = await planSync(session, call, await parseQueries(call.texts)).catch((error: unknown) => {
    if (!(error instanceof PgViewsError && error.view)) throw error
  })
  const migration = unlistedAmong(plan ? changedBy(plan) : session.managed.keys())
  if (!migration || !(await tryHistory(session))?.newer) return undefined

  const reason = `a newer release, with the migration ${migration}, has changed the views`
  session.warn(`A sync changes nothing: ${reason}. To undo that release's views, sync with force (--force).`)
  if (!plan) return Array.from(session.managed.values(), (view) => resultOf(view, 'EXISTS', reason))
  return resultsOfSync(session, plan, call.options).map((result) =>
    result.hasChanged || needsForce(result)
      ? resultOf({ ...result, key: qualified(result), target: result.view }, 'EXISTS', reason)
      : result,
  )
}
