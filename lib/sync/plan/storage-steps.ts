import type { Name } from '../../postgres/sql/name'
import { type CreateClauses, kindOf } from './statements'
import type { Step } from './step'
import type { ViewNode } from './view-node'

/** The steps of one view's change that depend on how the view keeps its rows, by phase. */
export interface StorageSteps {
  /** What `ALTER` and `COMMENT ON` call the view afterwards. */
  readonly kind: string
  /** The table for its rows, if the view does not hold them itself. */
  readonly rows?: Name
  /** Makes the view, empty. `define` gives the steps that create a relation from its query. */
  create(name: Name, clauses: CreateClauses, define: (name: Name, clauses: CreateClauses) => Step[]): Step[]
  /** Steps before the view's fill and indexes. A trial leaves them out. */
  readonly beforeFill: readonly Step[]
  fill(name: Name): Step
  /** Steps at the end of the swap. With `needsLock`, the swap locks the view for them, even if its definition stays. */
  readonly afterSwap: readonly Step[]
  readonly needsLock?: boolean
  /** Why a view whose query stays is reported as changed, as when it gets new triggers. */
  readonly renewal?: string
  /** What to add to the reason in its result. */
  readonly notes: readonly string[]
}

/** For a plain view, and for a materialized view that PostgreSQL fills itself. */
export function ordinarySteps(node: ViewNode): StorageSteps {
  return {
    kind: kindOf(node),
    create: (name, clauses, define) => define(name, clauses),
    beforeFill: [],
    fill: ({ key }) => ({ node, sql: `REFRESH MATERIALIZED VIEW ${key}`, doing: 'filling' }),
    afterSwap: [],
    notes: [],
  }
}
