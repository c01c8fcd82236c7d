import type { Index } from '../../postgres/catalog/shapes'
import type { Snapshot } from '../../postgres/catalog/snapshots'
import type { ViewComparison } from './comparison'
import type { ViewDecision } from './decision'
import { type GrantPlan, NO_GRANTS } from './grants'
import { type IndexPlan, planIndexes } from './indexes'
import { mergeSnapshots } from './merge-snapshots'
import type { CurrentState } from './request'
import { ordinarySteps, type StorageSteps } from './storage-steps'
import { mergeOptions, parseOptions, type RelOptions } from './view-options'

/** Stage 4 of a plan: a decision with all that it takes to carry it out. */
export interface ViewChange extends ViewDecision {
  /** The view as it was, with all that hung on it. It is read only for views that change. */
  readonly previous?: Snapshot
  /** Absent for a view that was not tried. */
  readonly comparison?: ViewComparison
  readonly options: RelOptions
  readonly tablespace: string | null
  readonly indexes: IndexPlan
  readonly grants: GrantPlan
  /** The declared comment, if the view lacks it. */
  readonly comment?: string
  readonly storage: StorageSteps
}

export function touches({ action, fill, indexes, grants, comment, storage }: ViewChange): boolean {
  return (
    action !== 'keep' ||
    fill ||
    comment !== undefined ||
    storage.renewal !== undefined ||
    indexes.added.length + indexes.dropped.length + grants.roles.length > 0
  )
}

/** The names of a view's indexes that are this package's. After a rename, the record of its former name has them. */
function ownedIndexes(
  key: string,
  existing: readonly Index[],
  { records, live }: CurrentState,
): readonly string[] {
  const record = records.get(key)
  if (record?.managed || existing.length === 0) return record?.indexes ?? []
  const former = [...records.values()].filter((other) => !live.has(other.key) && !other.down)
  return former
    .flatMap(({ indexes }) => indexes)
    .filter((name) => existing.some((index) => index.name === name))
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
  const owned = ownedIndexes(key, existing, current)
  // Storage parameters mean nothing to a plain view. View options on a materialized one are refused later.
  const options = parseOptions(previous?.materialized && !materialized ? [] : previous?.options)
  const placedLike = query && declared!.tablespace ? comparison?.trial : materialized ? previous : undefined
  return {
    previous,
    comparison,
    grants: NO_GRANTS,
    storage: ordinarySteps(decision.node),
    options: mergeOptions(options, query && declared!.options),
    tablespace: placedLike?.tablespace ?? null,
    indexes:
      query && comparison
        ? planIndexes(declared!.indexes, comparison.indexForms, existing, owned)
        : { kept: existing, added: [], dropped: [], owned, declared: [] },
    ...decision,
    node: { ...decision.node, operatorSchemas: previous?.operatorSchemas },
  }
}
