// `maxLag` is no part of a view's definition, so this follows every sync, also one that finds nothing to do.
import { titleOf } from '../../declare/view-errors'
import { messageOf } from '../../errors/error'
import { readConcurrency } from '../../postgres/catalog/shapes'
import { reachable } from '../../postgres/graph'
import { warn } from '../../postgres/session/log'
import { displayKey, keysOf } from '../../postgres/sql/name'
import { provideOptionalColumn } from '../../sync/apply/optional-columns'
import { readMaterializedSources } from '../../sync/materialized-sources'
import { type Scope, withViewSession } from '../../sync/operation/scope'
import type { ViewSession } from '../../sync/operation/view-session'
import { automaticMode } from '../modes'
import type { Refreshers } from '../refresher'

/** The warnings about the views that the schedule refreshes: those with a `maxLag`, and the declared ones beneath. */
async function scheduleWarnings(session: ViewSession, refreshers: Refreshers): Promise<string[]> {
  const { declared } = session
  const scheduled = keysOf([...declared.values()].filter(({ maxLag }) => maxLag))
  const sourcesOf = await readMaterializedSources(session, scheduled)
  const hasClass = (key: string): boolean => Boolean(declared.get(key)?.materialized)
  const keys = reachable(scheduled, (key) => sourcesOf(key).filter(hasClass))
  const views = Array.from(keys, (key) => declared.get(key)!)
  const unchosen = views.filter((view) => !view.refreshMode && !refreshers.declaredBy(view).ignoresMode)
  const concurrency = await readConcurrency(session.readQuickly, unchosen)

  return views.flatMap((view) => {
    const handMade = sourcesOf(view.key).filter((source) => !hasClass(source))
    const warnings = handMade.map(
      (source) =>
        `${titleOf(view)} reads the materialized view ${displayKey(source)}, which has no class here, so maxLag does not refresh that. If it is hand-made, its age is not counted either. Give it a class with @PgMaterializedView, which needs no sql.`,
    )
    const found = concurrency.get(view.key)
    if (!found || automaticMode(view, found) !== 'swap') return warnings
    const [cause, cure] = found.indexed
      ? ['its owner lacks the TEMP right', 'Grant that']
      : ['it has no unique index', 'Add concurrentIndex']
    return [
      ...warnings,
      `For maxLag, ${titleOf(view)} is refreshed by a swap, because ${cause}. A swap takes a brief lock, rebuilds the materialized views above, and can fail a pg_dump. ${cure}, or write refreshMode: 'swap' if that is meant.`,
    ]
  })
}

/** Warns of what the schedule will do unasked. If it `mayAlter`, it gives `pgviews_metadata` the schedule's column. */
export async function reviewSchedule(
  scope: Scope,
  refreshers: Refreshers,
  { mayAlter }: { mayAlter: boolean },
): Promise<void> {
  const review = async (session: ViewSession): Promise<void> => {
    for (const warning of await scheduleWarnings(session, refreshers)) session.warn(warning)
    if (mayAlter) await provideOptionalColumn(session, 'details')
  }
  // The sync has been committed, so this must not make it seem to have failed.
  await withViewSession(scope, {}, review).catch((error: unknown) =>
    warn(scope.dataSource, `The views with a maxLag were not checked. ${messageOf(error)}`),
  )
}
