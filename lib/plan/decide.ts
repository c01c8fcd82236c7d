import { byKey, display } from '../sql/name'
import { columnMisfit, type ViewComparison } from './comparison'
import { reachable } from './graph'
import { UP_TO_DATE } from './results'
import type { PlanRequest, ViewNode } from './view-node'
import { optionsDiffer } from './view-options'

/** `replace` keeps the OID; `recreate` makes a new view and drops the old. */
export type Action = 'keep' | 'create' | 'replace' | 'recreate' | 'drop'

interface Verdict {
  readonly action: Action
  readonly reason: string
  /** Readers of the old view may break, so the user has to allow it. */
  readonly needsForce?: boolean
  /** The key of the view that it changes for. */
  readonly cause?: string
}

export interface ViewDecision extends Verdict {
  readonly key: string
  readonly node: ViewNode
  /** It is materialized, and gets its rows in this operation. */
  readonly fill: boolean
  /** It is made before the swap, so that no reader waits for a fill. */
  readonly aside: boolean
}

/** A decision, and what the views above need to know of it. */
interface Outcome extends Omit<ViewDecision, 'aside'> {
  readonly readable: boolean
  /** It shows the rows of a materialized view that is rebuilt. */
  readonly newRows: boolean
  /** Until the swap, its name leads to an old definition. */
  readonly outdated: boolean
  /** Its rows can be computed only after the swap. */
  readonly late: boolean
  /** It is a stand-in, or reads one. Its new columns are then a migration's, and need no force. */
  readonly followsMigration: boolean
  /** Its query, or that of a plain view beneath it, calls a function that may read views. */
  readonly callsFunctions: boolean
  /** What it may read through a function, which goes by name and so cannot be pointed at a view that is made aside. */
  readonly hidden: readonly string[]
}

interface Evidence {
  readonly comparisons: ReadonlyMap<string, ViewComparison>
  /** The keys of the live views that call a function which may read views. */
  readonly callers: ReadonlySet<string>
}

function ownVerdict(node: ViewNode, comparison: ViewComparison | undefined, request: PlanRequest): Verdict {
  const { key, live, down, query, declared, materialized } = node
  if (request.drop?.has(key)) return { action: 'drop', reason: 'it was asked for' }
  if (!live) return { action: 'create', reason: down ? 'a migration had taken it down' : 'it was absent' }
  if (down?.standIn && materialized) {
    return { action: 'recreate', reason: 'a stand-in has served its old rows since a migration' }
  }

  if (query && comparison) {
    const misfit = columnMisfit(comparison.live!.columns, comparison.trial.columns)
    if (live.materialized !== materialized) {
      return {
        action: 'recreate',
        needsForce: true,
        reason: `it turns ${materialized ? 'materialized' : 'plain'}`,
      }
    }
    if (misfit) return { action: 'recreate', needsForce: !materialized, reason: misfit }
    const action = materialized || down ? 'recreate' : 'replace'
    const added = comparison.trial.columns[comparison.live!.columns.length]
    if (added) return { action, reason: `column "${added.name}" is new` }
    if (!comparison.sameDefinition) return { action, reason: 'its query changed' }
    if (optionsDiffer(live.options, declared!.options)) return { action, reason: 'its options changed' }
    if (declared!.tablespace && comparison.trial.tablespace !== comparison.live!.tablespace) {
      return { action, reason: 'its tablespace changed' }
    }
  }
  if (down) return { action: 'recreate', reason: 'it gets back what it had before a migration dropped it' }
  if (materialized && request.rebuild?.has(key))
    return { action: 'recreate', reason: 'a rebuild was asked for' }
  return { action: 'keep', reason: UP_TO_DATE }
}

/** What the changes beneath a view force on it. */
function inheritedVerdict(
  node: ViewNode,
  comparison: ViewComparison | undefined,
  beneath: readonly Outcome[],
): Verdict | undefined {
  const { live, materialized, reads } = node
  const because = (source: Outcome, action: Action): Verdict => ({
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

/** `withData: false` empties a view only when its own definition changes. */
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

/** From the bottom up: each view's own verdict, or the stronger one that its sources force. */
function propagate(
  nodes: readonly ViewNode[],
  verdicts: ReadonlyMap<string, Verdict>,
  { comparisons, callers }: Evidence,
  request: PlanRequest,
): Outcome[] {
  const outcomes = new Map<string, Outcome>()
  const known = (keys: readonly string[]): Outcome[] => keys.flatMap((key) => outcomes.get(key) ?? [])
  for (const node of nodes) {
    const { key, live, materialized, reads, follows } = node
    const inSight =
      follows.length > 0 ? [...reachable(reads, (source) => outcomes.get(source)?.node.reads ?? [])] : []
    const callsFunctions =
      (comparisons.get(key)?.callsFunctions ?? callers.has(key)) ||
      known(reads).some((source) => !source.node.materialized && source.callsFunctions)
    const hidden = [
      ...follows.filter((source) => callsFunctions || !inSight.includes(source)),
      ...(node.boundTo ?? []),
    ]
    const beneath = known([...reads, ...hidden])

    const own = verdicts.get(key)!
    const inherited =
      ['keep', 'replace'].includes(own.action) &&
      inheritedVerdict(node, comparisons.get(key), request.rebuildsOnlyReaders ? known(reads) : beneath)
    const verdict = inherited && inherited.action !== own.action ? inherited : own
    const isNew = verdict.action === 'create' || verdict.action === 'recreate'
    const empty = beneath.find(({ readable }) => !readable)
    const lacksRows = materialized && (isNew || (!live!.populated && node.query !== undefined))
    const fill = lacksRows && wantsRows(node, comparisons.get(key), request) && !empty
    const late = known(hidden).some(({ outdated }) => outdated) || beneath.some((source) => source.late)

    const followsMigration =
      node.down?.standIn === true || known(reads).some((source) => source.followsMigration)

    const reasons = [verdict.action === 'keep' && fill ? 'it was empty' : verdict.reason]
    if (lacksRows && !fill) {
      reasons.push(
        empty ? `it is empty because ${display(empty.node)} has no rows yet` : 'it is empty until a refresh',
      )
    }
    if (fill && late)
      reasons.push('it reads a changed view through a function, so it is filled after the swap')
    outcomes.set(key, {
      action: verdict.action,
      needsForce: verdict.needsForce && !(followsMigration && live!.materialized === materialized),
      followsMigration,
      cause: verdict.cause,
      key,
      node,
      reason: reasons.join('; '),
      fill,
      hidden,
      callsFunctions,
      readable: materialized ? fill || (!isNew && live!.populated) : !empty,
      newRows: materialized ? verdict.action === 'recreate' : beneath.some(({ newRows }) => newRows),
      outdated:
        verdict.action === 'replace' ||
        verdict.action === 'recreate' ||
        (!materialized && known(reads).some(({ outdated }) => outdated)),
      late: late && (fill || !materialized),
    })
  }
  return [...outcomes.values()]
}

/**
 * Decides what happens to each view. They must come sources first.
 *
 * A materialized view is tied to the OIDs of its sources. To fill it from a changed plain view
 * without locking that view's readers out, the plain view has to be made anew aside as well;
 * that in turn affects everything above it, so deciding repeats until nothing more follows.
 */
export function decide(nodes: readonly ViewNode[], evidence: Evidence, request: PlanRequest): ViewDecision[] {
  const verdicts = new Map(
    nodes.map((node) => [node.key, ownVerdict(node, evidence.comparisons.get(node.key), request)]),
  )
  for (;;) {
    const outcomes = byKey(propagate(nodes, verdicts, evidence, request))
    const feeding = ({ node, hidden, fill }: Outcome): Outcome[] =>
      fill || !node.materialized ? [...node.reads, ...hidden].flatMap((key) => outcomes.get(key) ?? []) : []
    const aside = reachable(
      [...outcomes.values()].filter(({ fill, late }) => fill && !late && !request.unfilled),
      feeding,
    )
    const inPlace = [...aside].filter(
      ({ outdated, action }) => outdated && (action === 'keep' || action === 'replace'),
    )
    if (inPlace.length === 0)
      return [...outcomes.values()].map((outcome) => ({ aside: aside.has(outcome), ...outcome }))

    for (const { key, action, reason, cause, node } of inPlace) {
      verdicts.set(key, {
        action: 'recreate',
        cause: cause ?? node.reads.find((source) => outcomes.get(source)?.outdated),
        reason: `${action === 'keep' ? 'a view beneath it changes' : reason}, and a materialized view is built on it`,
      })
    }
  }
}
