import type { Access } from '../../postgres/catalog/access'
import type { Environment } from '../../postgres/catalog/environment'
import { characterCount, excerpt } from '../../postgres/sql/edit'
import type { Name } from '../../postgres/sql/name'
import { redirect, type Redirection } from '../../postgres/sql/redirect'
import { aroundQuery, type CreateClauses, restoreAccess } from './statements'
import type { ViewNode } from './view-node'

/** One statement, and what to say if it fails. */
export interface Step {
  readonly node: ViewNode
  readonly sql: string
  /** For a statement that may run long: what it does, such as "filling". */
  readonly doing?: string
  /** For a statement that brings something back: what would be lost without it. */
  readonly restores?: string
  /** For a statement with `doing`: runs it through `run`, with what has to come right before and after it. */
  readonly around?: (run: () => Promise<void>) => Promise<void>
  /** It only checks or sets something for another step, and is neither logged nor listed in results. */
  readonly isInternal?: boolean
  /** The statement has run already, and is only to be logged. */
  readonly done?: boolean
  /** Shows the user's SQL at a position in the statement. */
  readonly excerpt?: (position: number) => string | undefined
}

export function stepsOf(node: ViewNode, statements: readonly string[]): Step[] {
  return statements.map((sql) => ({ node, sql }))
}

/** Creates `name` from the view's declared query, or from `printed` if that is given. */
export function createStep(
  node: ViewNode,
  name: Name,
  clauses: CreateClauses,
  printed: string | undefined,
  redirection?: Redirection,
): Step {
  const source = printed ?? node.query!.sql
  const query = redirection
    ? redirect(source, redirection, printed === undefined ? node.query!.mentions : undefined)
    : { sql: source, origin: (position: number) => position }
  const [before, after] = aroundQuery(name, clauses)
  return {
    node,
    sql: before + query.sql + after,
    restores: node.query ? undefined : 'the view',
    excerpt(position) {
      const inQuery = position - characterCount(before)
      return inQuery < 0 ? undefined : excerpt(source, query.origin(inQuery))
    },
  }
}

/** The steps that give a new view, which is called `name` for now, the owner and the grants of the old. */
export function accessSteps(
  node: ViewNode,
  old: Access,
  environment: Environment,
  name: Name = node,
): Step[] {
  return restoreAccess(`TABLE ${name.key}`, old, environment).map((step) => ({ node, ...step }))
}
