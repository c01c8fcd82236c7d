// The incremental side of a refresh, and the choice between it and the ordinary side.
import { type NamedView, viewError } from '../../declare/view-errors'
import type { Parts } from '../../postgres/catalog/parts'
import { display } from '../../postgres/sql/name'
import { ordinaryRefresher } from '../../refresh/ordinary'
import { type Refresher, type Refreshers, type RefreshTask, skippedBelow } from '../../refresh/refresher'
import type { RefreshResult } from '../../refresh/results'
import { recordRefresh } from '../../sync/apply/refresh-records'
import { START_OVER, type StartOver } from '../../sync/operation/attempts'
import type { ViewSession } from '../../sync/operation/view-session'
import { bareNode } from '../../sync/plan/view-node'
import { type SavedState, savedStateOf } from '../parts/state'
import { type Experiences, readOutset } from './outset'
import { IncrementalRefresh } from './refresh'
import { checkOwner, logLocks } from './running'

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
  experiences: Experiences = new Map(),
): Promise<Pick<RefreshResult, 'mode' | 'changedKeys'> | StartOver | undefined> {
  const [{ attempt }, { session }, { full }] = [task, task.attempt, task.options]
  const outset = await readOutset(session, view, experiences)
  const { parts, records, start } = outset
  if (!parts) return undefined
  const state = checkedState(session, view, parts)

  const maxAge = skippedBelow(task)
  if (state.populated && (records.get(view.key)?.age ?? Infinity) < maxAge) return { mode: 'skipped' }
  session.announce(`refreshing ${display(view)}`)
  await checkOwner(session, view, parts.owner)
  const node = bareNode(view, session.declared.get(view.key))
  const result = await new IncrementalRefresh(attempt, node, parts, state, outset).run(full)
  if (result === START_OVER) return result
  if (!result.isRecorded) await recordRefresh(session, records, view, start, maxAge > 0)
  return { mode: result.mode, changedKeys: result.changedKeys }
}

/** The refreshers of one data source. */
export function createRefreshers(): Refreshers {
  const experiences: Experiences = new Map()
  const incrementalRefresher: Refresher = {
    ignoresMode: true,
    locks: logLocks,
    async refresh([view], task) {
      const result = await refreshIncremental(view!, task, experiences)
      return typeof result === 'object' ? new Map([[view!, result]]) : result
    },
  }
  return {
    of: ({ parts }) => (parts ? incrementalRefresher : ordinaryRefresher),
    declaredBy: ({ incremental }) => (incremental ? incrementalRefresher : ordinaryRefresher),
  }
}
