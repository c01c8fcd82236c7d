import type { ColumnId } from './catalog/columns'

/** What a run has to do with, if it is only rehearsed. It builds nothing then, and no sync follows. Views go by key. */
export interface Rehearsal {
  /** Whether a column is from before the run. It counts as holding values, since it may in production. */
  predates(column: ColumnId): boolean
  /** `affected` are those views and all above them. */
  steppedAside(views: readonly string[], affected: readonly string[]): void
  filledUnderLocks(views: readonly string[]): void
  /** A commit has left these views to stand-ins, which stay for the rest of the rehearsal. */
  leftToBuild(views: readonly string[]): void
}
