// Checks claims against the rows that a materialized view has stored.
import { ignoreStatementFault } from '../postgres/session/server-errors'
import { identifier, namesOf } from '../postgres/sql/name'
import type { ViewSession } from '../sync/operation/view-session'
import { notNullColumns, type RowFacts } from './row-facts'

/** Rows that cannot be read say nothing against a claim. */
async function givesRow({ readInSavepoint }: ViewSession, query: string): Promise<boolean> {
  const rows = await readInSavepoint(`${query} LIMIT 1`).catch(ignoreStatementFault)
  return rows !== undefined && rows.length > 0
}

export async function hasRowWithAny(
  session: ViewSession,
  view: string,
  conditions: readonly string[],
): Promise<boolean> {
  return conditions.length > 0 && givesRow(session, `SELECT 1 FROM ${view} WHERE ${conditions.join(' OR ')}`)
}

export function isNull(column: string): string {
  return `${identifier(column)} IS NULL`
}

/** The rows may be older than the constraints that prove these facts of the view's query. */
export async function rowsContradict(session: ViewSession, view: string, facts: RowFacts): Promise<boolean> {
  for (const key of facts.keys) {
    const grouping = namesOf(key).map(identifier).join(', ')
    if (await givesRow(session, `SELECT 1 FROM ${view} GROUP BY ${grouping} HAVING count(*) > 1`)) return true
  }
  return hasRowWithAny(session, view, notNullColumns(facts).map(isNull))
}
