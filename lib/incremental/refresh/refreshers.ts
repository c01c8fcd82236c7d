// The incremental side of a refresh, and the choice between it and the ordinary side.
import { type NamedView, viewError } from '../../declare/view-errors'
import { type Parts, readParts } from '../../postgres/catalog/parts'
import { readVisibleRecords } from '../../postgres/catalog/records'
import { display } from '../../postgres/sql/name'
import { ordinaryRefresher } from '../../refresh/ordinary'
import { type Refresher, type Refreshers, type RefreshTask, skippedBelow } from '../../refresh/refresher'
import type { RefreshResult } from '../../refresh/results'
import { recordRefresh, startRefresh } from '../../sync/apply/refresh-records'
import { START_OVER, type StartOver } from '../../sync/operation/attempts'
import type { ViewSession } from '../../sync/operation/view-session'
import { bareNode } from '../../sync/plan/view-node'
import { type SavedState, savedStateOf } from '../parts/state'
import { IncrementalRefresh } from './refresh'
import { asBuilt, logLocks } from './running'

/** Gives the view's state, or throws why it cannot be refreshed. */
function checkedState({ environment }: ViewSession, view: NamedView, parts: Parts): SavedState {
  if (environment.keepsSnapshot) {
    const problem =
      'is incremental, and a REPEATABLE READ or SERIALIZABLE transaction would refresh it from rows that are out of date'
    const nextStep = 'Call pgViews(dataSource), or use a READ COMMITTED transaction.'
    throw viewError('INVALID_OPTION', view, problem, nextStep)
  }
  const state = savedStateOf(parts)
  if (state && parts.isOwned) return state
  const why = state ? 'its owner has changed' : "the comment on its query's view is gone, and with it its key"
  throw viewError('BUILD_FAILED', view, `cannot be refreshed: ${why}`, 'Run a sync first.')
}

/** Refreshes a view. It gives nothing if the view is not incremental. The caller must hold `logLocks`. */
export async function refreshIncremental(
  view: NamedView,
  task: Omit<RefreshTask, 'storage'>,
): Promise<Pick<RefreshResult, 'mode' | 'changedKeys'> | StartOver | undefined> {
  const [{ attempt }, { session }, { full }] = [task, task.attempt, task.options]
  const { readPlain: read, defaultSchema } = session
  const parts = (await readParts(read, [view])).get(view.key)
  if (!parts) return undefined
  const state = checkedState(session, view, parts)

  const maxAge = skippedBelow(task)
  const records = await readVisibleRecords(read, defaultSchema, [view])
  if (state.populated && (records.get(view.key)?.age ?? Infinity) < maxAge) return { mode: 'skipped' }
  const start = await startRefresh(session, [view.key])
  session.announce(`refreshing ${display(view)}`)
  const result = await asBuilt(session, view, parts.owner, state, () =>
    new IncrementalRefresh(attempt, bareNode(view, session.declared.get(view.key)), parts, state).run(full),
  )
  if (result === START_OVER) return result
  await recordRefresh(session, records, view, start, maxAge > 0)
  return result
}

const incrementalRefresher: Refresher = {
  ignoresMode: true,
  locks: logLocks,
  async refresh([view], task) {
    const result = await refreshIncremental(view!, task)
    return typeof result === 'object' ? new Map([[view!, result]]) : result
  },
}

export const refreshers: Refreshers = {
  of: ({ parts }) => (parts ? incrementalRefresher : ordinaryRefresher),
  declaredBy: ({ incremental }) => (incremental ? incrementalRefresher : ordinaryRefresher),
}
