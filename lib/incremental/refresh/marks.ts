// What a fill or a refresh leaves in the logs, once it has emptied them. These rows have an `everything` that is false,
// which no trigger writes.
//
// A test suite that deletes from every table also empties a view's rows and its logs, which leaves no trace in the
// catalogs. So a view with no rows is recomputed whole, unless a mark in its first log says that it is meant to be empty.
import type { PartNames } from '../parts/statements'
import type { Recipe } from './recipe'

/** The statements that mark an empty view, and store the values of the bounds. */
export function marking({ rows }: PartNames, { logs: [log], clock }: Recipe): string[] {
  const mark = `INSERT INTO ${log} (everything) SELECT false WHERE NOT EXISTS (SELECT FROM ${rows.key})`
  return [...(log ? [mark] : []), ...(clock ? [clock] : [])]
}

/** SQL condition: the view has no rows, and no mark says that it is meant to have none. */
export function wasEmptied({ rows }: PartNames, { logs: [log] }: Recipe): string {
  const isMarked = log ? `EXISTS (SELECT FROM ${log} WHERE NOT everything)` : 'false'
  return `NOT (EXISTS (SELECT FROM ${rows.key}) OR ${isMarked})`
}
