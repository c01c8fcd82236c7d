// Passes the changes of views on to the views above them.
import { reachable } from '../../postgres/graph'
import { display } from '../../postgres/sql/name'
import { columnMisfit, type ViewComparison } from './comparison'
import { type Action, type ActionWithReason, isMadeAnew, type ViewDecision } from './decision'
import type { PlanRequest } from './request'
import type { ViewNode } from './view-node'

/** A decision that may still be revised, with what the views above need to know of it. */
export interface DraftDecision extends Omit<ViewDecision, 'aside'>, SourceState {
  /** The view is a stand-in, or reads one. Its new columns are then a migration's, and need no force. */
  readonly followsMigration: boolean
  /** Its query, or that of a plain view beneath it, calls a function that may read views. */
  readonly callsFunctions: boolean
  /** The keys of the views that it may read through a function. A function finds them by name, so it sees no view that is made aside. */
  readonly indirectSources: readonly string[]
}

/** What a view's change means for the views that read it. */
interface SourceState {
  readonly readable: boolean
  /** It shows the rows of a materialized view that is rebuilt. */
  readonly newRows: boolean
  /** Until the swap, its name leads to an old definition. */
  readonly outdated: boolean
  /** Its rows can be computed only after the swap. */
  readonly late: boolean
}

export interface Evidence {
  readonly comparisons: ReadonlyMap<string, ViewComparison>
  /** The views that are to keep their rows in another way, by key. */
  readonly conversions: ReadonlyMap<string, ActionWithReason>
  /** The keys of the live views that call a function which may read views. */
  readonly callers: ReadonlySet<string>
}

/** The decisions for the views beneath one view. */
interface Beneath extends Pick<DraftDecision, 'callsFunctions' | 'indirectSources'> {
  /** The views that its SQL reads. */
  readonly direct: readonly DraftDecision[]
  /** Those views, and those that it may read through a function. */
  readonly all: readonly DraftDecision[]
  /** A view among them that has no rows. */
  readonly emptySource?: DraftDecision
  /** One of them shows its new rows only after the swap. */
  readonly hasLateSource: boolean
}

function lookBeneath(
  node: ViewNode,
  decided: ReadonlyMap<string, DraftDecision>,
  { comparisons, callers }: Evidence,
): Beneath {
  const { key, reads, dependencyKeys, boundTo = [] } = node
  const among = (keys: readonly string[]): DraftDecision[] =>
    keys.flatMap((source) => decided.get(source) ?? [])
  const direct = among(reads)
  const callsFunctions =
    (comparisons.get(key)?.callsFunctions ?? callers.has(key)) ||
    direct.some((source) => !source.node.materialized && source.callsFunctions)
  const isInSight = (dependency: string): boolean =>
    reachable(reads, (source) => decided.get(source)?.node.reads ?? []).has(dependency)
  const indirectSources = [
    ...dependencyKeys.filter((dependency) => callsFunctions || !isInSight(dependency)),
    ...boundTo,
  ]
  const all = [...direct, ...among(indirectSources)]
  return {
    direct,
    all,
    indirectSources,
    callsFunctions,
    emptySource: all.find(({ readable }) => !readable),
    hasLateSource: among(indirectSources).some(({ outdated }) => outdated) || all.some(({ late }) => late),
  }
}

/** The action that the changes beneath a view force on it. */
function inheritedAction(
  node: ViewNode,
  comparison: ViewComparison | undefined,
  beneath: readonly DraftDecision[],
): ActionWithReason | undefined {
  const { live, materialized, reads } = node
  const because = (source: DraftDecision, action: Action): ActionWithReason => ({
    action,
    cause: source.key,
    reason: `${display(source.node)} beneath it ${source.action === 'recreate' ? 'is recreated' : 'changes'}`,
  })
  const recreated = beneath.filter(({ key, action }) => action === 'recreate' && reads.includes(key))
  if (materialized) {
    const awaitsFill = !live!.populated && node.query && node.declared!.withData
    const source =
      recreated[0] ?? beneath.find(({ newRows, outdated }) => newRows || (outdated && awaitsFill))
    return source && because(source, 'recreate')
  }
  const misfit = comparison?.live && columnMisfit(comparison.live.columns, comparison.trial.columns)
  const holdsOldType = recreated.some(({ key }) => live!.holdsRowsOf.includes(key))
  return recreated[0] && because(recreated[0], misfit || holdsOldType ? 'recreate' : 'replace')
}

function lacksRows({ materialized, live, query }: ViewNode, chosen: ActionWithReason): boolean {
  return materialized && (isMadeAnew(chosen) || (!live!.populated && query !== undefined))
}

/** Whether a view is to be filled. `withData: false` empties one only when its own definition changes. */
function wantsRows(
  { key, query, declared, live, down }: ViewNode,
  comparison: ViewComparison | undefined,
  request: PlanRequest,
): boolean {
  const before = live ?? down
  if (down?.standIn) return true
  if (!query) return request.rebuild?.has(key) || before!.populated
  return declared!.withData || Boolean(before?.materialized && before.populated && comparison?.sameDefinition)
}

function fullReason(
  node: ViewNode,
  chosen: ActionWithReason,
  fill: boolean,
  { emptySource: empty, hasLateSource: late }: Beneath,
): string {
  const reason = chosen.action === 'keep' && fill ? 'it was empty' : chosen.reason
  if (fill)
    return late
      ? `${reason}; it reads a changed view through a function, so it is filled after the swap`
      : reason
  if (!lacksRows(node, chosen)) return reason
  return `${reason}; it is empty ${empty ? `because ${display(empty.node)} has no rows yet` : 'until a refresh'}`
}

/** What a view passes on upwards: a materialized view has rows of its own, and a plain one shows what is beneath it. */
function sourceStateOf(
  { materialized, live }: ViewNode,
  chosen: ActionWithReason,
  fill: boolean,
  beneath: Beneath,
): SourceState {
  const isRedefined = chosen.action === 'replace' || chosen.action === 'recreate'
  return materialized
    ? {
        readable: fill || (!isMadeAnew(chosen) && live!.populated),
        newRows: chosen.action === 'recreate',
        outdated: isRedefined,
        late: fill && beneath.hasLateSource,
      }
    : {
        readable: !beneath.emptySource,
        newRows: beneath.all.some(({ newRows }) => newRows),
        outdated: isRedefined || beneath.direct.some(({ outdated }) => outdated),
        late: beneath.hasLateSource,
      }
}

/** Decides for each view in turn. `nodes` come sources first, and `actions` has what each needs for its own sake. */
export function propagate(
  nodes: readonly ViewNode[],
  actions: ReadonlyMap<string, ActionWithReason>,
  evidence: Evidence,
  request: PlanRequest,
): Map<string, DraftDecision> {
  const decided = new Map<string, DraftDecision>()
  for (const node of nodes) {
    const { key, live, down, materialized } = node
    const comparison = evidence.comparisons.get(key)
    const beneath = lookBeneath(node, decided, evidence)
    const sources = request.refresh ? beneath.direct : beneath.all
    const own = actions.get(key)!
    const inherited = ['keep', 'replace'].includes(own.action) && inheritedAction(node, comparison, sources)
    // The view's own action holds, unless its sources force a stronger one.
    const chosen = inherited && inherited.action !== own.action ? inherited : own
    const fill = lacksRows(node, chosen) && wantsRows(node, comparison, request) && !beneath.emptySource
    const followsMigration =
      down?.standIn === true || beneath.direct.some((source) => source.followsMigration)
    decided.set(key, {
      key,
      node,
      action: chosen.action,
      cause: chosen.cause,
      reason: fullReason(node, chosen, fill, beneath),
      needsForce: chosen.needsForce && !(followsMigration && live!.materialized === materialized),
      fill,
      followsMigration,
      indirectSources: beneath.indirectSources,
      callsFunctions: beneath.callsFunctions,
      ...sourceStateOf(node, chosen, fill, beneath),
    })
  }
  return decided
}
