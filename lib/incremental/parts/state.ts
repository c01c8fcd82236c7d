import type { Parts } from '../../postgres/catalog/parts'
import { text } from '../../postgres/sql/literal'
import type { FanOuts } from '../examine/ties'
import type { Recipe } from '../refresh/recipe'
import type { PartNames } from './statements'

/**
 * What the catalogs cannot tell about an incremental view. It is saved as the comment on the view of its query: that
 * commits with the rows, is dumped with them, and no grant lets anyone but the owner write it.
 */
export interface SavedState {
  /** The columns by which its rows are recomputed. */
  readonly key: readonly string[]
  /** The names of its logs, which are in its schema. */
  readonly logs: readonly string[]
  /** The one among those that holds the values of its bounds, if it reads the clock. */
  readonly clock?: string
  readonly fanOuts?: FanOuts
  readonly populated: boolean
  /** The settings that it was built under, such as the time zone. Every refresh takes them on. */
  readonly settings?: Readonly<Record<string, string>>
  /** How to refresh it by key. Without one, the next refresh recomputes everything. */
  readonly recipe?: Recipe
}

/** The state in the comment. Nothing if the comment is gone, or someone has put another in its place. */
export function savedStateOf(holder: Pick<Parts, 'comment'> | undefined): SavedState | undefined {
  const state = holder?.comment as SavedState | null | undefined
  return Array.isArray(state?.key) && Array.isArray(state.logs) ? state : undefined
}

export function saveState({ query }: PartNames, state: SavedState): string {
  return `COMMENT ON VIEW ${query.key} IS ${text(JSON.stringify(state))}`
}
