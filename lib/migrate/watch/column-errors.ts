// The refusals of the guard against data loss. Each shows the statement that would keep the values.
import { PgViewsError } from '../../errors/error'
import { display, identifier } from '../../postgres/sql/name'
import type { TableColumn } from '../catalog/columns'

/** A column that may be a dropped one under a new name. */
export type NewColumn = Pick<TableColumn, 'column' | 'type'>

const ALLOW = 'set allowColumnRecreate in PgViewsSubscriber.configure()'

/** The error for a column that comes back empty under its own name, with this type. */
export function lostByRetype(gone: TableColumn, what: string, type: string, cause?: unknown): PgViewsError {
  return new PgViewsError('WOULD_LOSE_DATA', {
    column: gone.column,
    problem: `${display(gone)}.${gone.column} holds values, and is ${what}, which would lose them.`,
    nextStep: `If that is meant, ${ALLOW}. To keep them, write this instead, with a USING clause where the values need converting:`,
    excerpt: `  ALTER TABLE ${gone.key} ALTER COLUMN ${identifier(gone.column)} TYPE ${type}`,
    cause,
  })
}

/** The error for a column that may come back empty as one of `candidates`. `wayOut` is how to drop it all the same. */
export function lostByRename(
  gone: TableColumn,
  candidates: readonly NewColumn[],
  { what, wayOut, cause }: { what: string; wayOut: string; cause?: unknown },
): PgViewsError {
  const alike = candidates.filter(({ type }) => type === gone.type)
  const renames = (alike.length > 0 ? alike : candidates).map(
    ({ column }) =>
      `  ALTER TABLE ${gone.key} RENAME COLUMN ${identifier(gone.column)} TO ${identifier(column)}`,
  )
  const ofType = /_enum"?$/.test(gone.type)
    ? ' Rename its enum too, in place of DROP TYPE and CREATE TYPE.'
    : ''
  const which = renames.length > 1 ? 'one of these' : 'this'
  return new PgViewsError('WOULD_LOSE_DATA', {
    column: gone.column,
    problem: `${display(gone)}.${gone.column} holds values, and is ${what}. If that is a rename, the values would be lost.`,
    nextStep: `If the drop is meant, ${wayOut}, or ${ALLOW}. To keep the values, rename the column, and change its type afterwards if need be.${ofType} Write ${which} in place of the drop and the add:`,
    excerpt: renames.join('\n'),
    cause,
  })
}
