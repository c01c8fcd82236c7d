import { characterCount } from '../sql/edit'
import { excerpt } from '../sql/excerpt'
import type { Name } from '../sql/name'
import { redirect, type Redirection } from '../sql/redirect'
import { aroundQuery, type Storage } from './statements'
import type { Subject } from './view-node'

/** One statement, and what to say if it fails. */
export interface Step {
  readonly subject: Subject
  readonly sql: string
  /** For a statement that may run long: what it does, such as "filling". */
  readonly doing?: string
  /** For a statement that brings something back: what would be lost without it. */
  readonly restores?: string
  /** It has run already, and is only to be logged. */
  readonly done?: boolean
  /** Shows the user's SQL at a position in the statement. */
  readonly excerpt?: (position: number) => string | undefined
}

/** Creates `name` from the subject's declared query, or from `printed` if that is given. */
export function createStep(
  subject: Subject,
  name: Name,
  storage: Storage,
  printed: string | undefined,
  redirection?: Redirection,
): Step {
  const source = printed ?? subject.query!.sql
  const query = redirection
    ? redirect(source, redirection, printed === undefined ? subject.query!.mentions : undefined)
    : { sql: source, origin: (position: number) => position }
  const [before, after] = aroundQuery(name, storage)
  return {
    subject,
    sql: before + query.sql + after,
    restores: subject.query ? undefined : 'the view',
    excerpt(position) {
      const inQuery = position - characterCount(before)
      return inQuery < 0 ? undefined : excerpt(source, query.origin(inQuery))
    },
  }
}
