// What a fill or a refresh leaves in the logs, once it has emptied them. These rows have an `everything` that is false,
// which no trigger writes.
//
// A test suite that deletes from every table also empties a view's rows and its logs, which leaves no trace in the
// catalogs. So a view with no rows is recomputed whole, unless a mark in its first log says that it is meant to be empty.
import { succeeds } from '../../sync/operation/run-steps'
import type { ViewSession } from '../../sync/operation/view-session'
import type { PartNames } from '../parts/statements'
import type { Recipe } from './recipe'

/** The statements that mark an empty view, and forget the last values of the bounds. */
export function marking({ rows }: PartNames, { logs: [log], clock }: Recipe): string[] {
  const mark = `INSERT INTO ${log} (everything) SELECT false WHERE NOT EXISTS (SELECT FROM ${rows.key})`
  return [...(log ? [mark] : []), ...(clock ? [`DELETE FROM ${clock.log}`] : [])]
}

/** The statements that store the present values of the bounds, after `marking`. */
export function storingBounds({ clock }: Recipe): string[] {
  return clock ? [`INSERT INTO ${clock.log} VALUES (false, ${clock.values.join(', ')})`] : []
}

/** A bound may fail where the query does not, in a branch that is not taken. With no values, the next refresh is full. */
export async function tryStoringBounds(session: ViewSession, recipe: Recipe): Promise<void> {
  if (recipe.clock) await succeeds(session, storingBounds(recipe))
}

/** SQL condition: the view has no rows, and no mark says that it is meant to have none. */
export function wasEmptied({ rows }: PartNames, { logs: [log] }: Recipe): string {
  const isMarked = log ? `EXISTS (SELECT FROM ${log} WHERE NOT everything)` : 'false'
  return `NOT (EXISTS (SELECT FROM ${rows.key}) OR ${isMarked})`
}
