import type { Grant } from '../catalog/access'
import type { Snapshot } from '../catalog/snapshots'
import type { ViewComparison } from './comparison'
import type { ViewDecision } from './decision'
import { type GrantPlan, NO_GRANTS } from './grants'
import { type IndexPlan, planIndexes } from './indexes'
import type { CurrentState } from './view-node'
import { mergeOptions, type Options, parseOptions } from './view-options'

/** Stage 4 of a plan: a decision with all that it takes to carry it out. */
export interface ViewChange extends ViewDecision {
  /** What hung on the view before. Read only for views that are touched. */
  readonly previous?: Snapshot
  /** Absent for a view that was not tried. */
  readonly comparison?: ViewComparison
  readonly options: Options
  readonly tablespace: string | null
  readonly indexes: IndexPlan
  readonly grants: GrantPlan
}

export function touches({ action, fill, indexes, grants }: ViewChange): boolean {
  return action !== 'keep' || fill || indexes.added.length + indexes.dropped.length + grants.roles.length > 0
}

export type Parts = Pick<Snapshot, 'indexes' | 'attachments'>

/** Those of `parts` that `view` has nothing of the same name for. */
export function partsMissingFrom(view: Parts, { indexes, attachments }: Parts): Parts {
  return {
    indexes: indexes.filter(({ name }) => !view.indexes.some((index) => index.name === name)),
    attachments: attachments.filter(({ what }) => !view.attachments.some((other) => other.what === what)),
  }
}

/** The parts of both. Where names meet, the first wins. */
export function mergeParts(first: Parts, second: Parts): Parts {
  const { indexes, attachments } = partsMissingFrom(first, second)
  return { indexes: [...first.indexes, ...indexes], attachments: [...first.attachments, ...attachments] }
}

/**
 * A view that was created while it was down gets what either of the two had. If a migration dropped
 * it by name and created it anew, that migration says what hangs on it, and only access is added.
 */
export function mergeSnapshots(live: Snapshot, earlier: Snapshot): Snapshot {
  if (earlier.standIn) {
    const { definition, equalities, columnTypes, options, tablespace, accessMethod } = earlier
    const operatorSchemas = [...(live.operatorSchemas ?? []), ...(earlier.operatorSchemas ?? [])]
    return {
      ...live,
      operatorSchemas,
      definition,
      equalities,
      columnTypes,
      options,
      tablespace,
      accessMethod,
      ...mergeParts(earlier, live),
    }
  }
  const hasColumn = ({ column }: Grant): boolean =>
    column === null || live.columns.some(({ name }) => name === column)
  const down = earlier.droppedByName
    ? { ...earlier, indexes: [], attachments: [], grants: earlier.grants.filter(hasColumn) }
    : earlier
  const granted = live.grants
    .filter(({ grantee }) => grantee !== live.owner)
    .map((grant) => (grant.grantor === live.owner ? { ...grant, grantor: down.owner } : grant))
  return {
    ...live,
    owner: down.owner,
    hasAcl: live.hasAcl || down.hasAcl,
    grants: [...down.grants, ...granted],
    options: live.materialized === down.materialized ? [...down.options, ...live.options] : live.options,
    ...mergeParts(live, down),
  }
}

export function changeFor(
  decision: ViewDecision,
  comparison: ViewComparison | undefined,
  snapshot: Snapshot | undefined,
  current: CurrentState,
): ViewChange {
  const { key, query, declared, down, materialized } = decision.node
  const previous = snapshot && down ? mergeSnapshots(snapshot, down) : (snapshot ?? down)
  const existing = (previous ?? comparison?.live)?.indexes ?? []
  const owned = current.records.get(key)?.indexes ?? []
  // Storage parameters mean nothing to a plain view. View options on a materialized one are refused later.
  const options = parseOptions(previous?.materialized && !materialized ? [] : previous?.options)
  return {
    previous,
    comparison,
    grants: NO_GRANTS,
    options: mergeOptions(options, query && declared!.options),
    tablespace:
      (query && declared!.tablespace
        ? comparison?.trial.tablespace
        : materialized
          ? previous?.tablespace
          : null) ?? null,
    indexes:
      query && comparison
        ? planIndexes(declared!.indexes, comparison.indexForms, existing, owned)
        : { kept: existing, added: [], dropped: [], owned, declared: [] },
    ...decision,
    node: { ...decision.node, operatorSchemas: previous?.operatorSchemas },
  }
}
