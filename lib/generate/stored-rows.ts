// Checks claims against the rows that a materialized view has stored.
import { isStatementFault } from '../postgres/session/server-errors'
import { identifier, namesOf } from '../postgres/sql/name'
import type { ViewSession } from '../sync/operation/view-session'
import type { RowFacts } from './row-facts'

/** Rows that cannot be read say nothing against a claim. */
function givesRow({ readInSavepoint }: ViewSession, query: string): Promise<boolean> {
  return readInSavepoint(`${query} LIMIT 1`).then(
    (rows) => rows.length > 0,
    (error: unknown) => !isStatementFault(error) && Promise.reject(error),
  )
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
export async function rowsContradict(
  session: ViewSession,
  view: string,
  { columns, keys }: RowFacts,
): Promise<boolean> {
  for (const key of keys) {
    const grouping = namesOf(key).map(identifier).join(', ')
    if (await givesRow(session, `SELECT 1 FROM ${view} GROUP BY ${grouping} HAVING count(*) > 1`)) return true
  }
  return hasRowWithAny(session, view, namesOf(columns.filter(({ isNotNull }) => isNotNull)).map(isNull))
}
