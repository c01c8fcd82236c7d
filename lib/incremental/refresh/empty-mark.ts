// A test suite that deletes from every table also empties a view's rows and its logs, which leaves no trace in the
// catalogs. So a view with no rows is recomputed whole, unless a mark in its first log says that it is meant to be empty.
import type { Session } from '../../postgres/session/session'
import type { PartNames } from '../parts/statements'
import type { Recipe } from './recipe'

/** Call after the logs were emptied. The mark is a row whose `everything` is false, which no trigger writes. */
export async function markIfEmpty(
  session: Session,
  { rows }: PartNames,
  { logs: [log] }: Recipe,
): Promise<void> {
  if (log)
    await session.execute(
      `INSERT INTO ${log} (everything) SELECT false WHERE NOT EXISTS (SELECT FROM ${rows.key})`,
    )
}

/** Removes the mark, and says whether it was there. */
export async function takeEmptyMark(session: Session, { logs: [log] }: Recipe): Promise<boolean> {
  return (
    log !== undefined && (await session.execute(`DELETE FROM ${log} WHERE NOT everything`))[0]!.rowCount! > 0
  )
}
