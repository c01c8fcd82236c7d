import timers from 'node:timers/promises'
import { PgViewsError, throwTogether } from '../errors/error'
import { excerpt } from '../postgres/sql/excerpt'
import { textHint } from '../postgres/sql/hints'
import { loadParser, parse, SqlTextError } from '../postgres/sql/parser'
import { prepareQuery, type Query } from '../postgres/sql/query'
import type { DeclaredView, PlacedView } from './declared-view'
import type { Class } from './options'
import type { QueryTexts } from './resolve-query'

/** The parsed query of each view. One that failed is kept as its error, which only an operation on that view throws. */
export type Queries = ReadonlyMap<Class, Query | PgViewsError>

/** Parsing is synchronous, so after this many queries the event loop may run. */
const QUERIES_PER_TICK = 20
/** Taken at import, since a test's fake timers may replace it. */
const { setImmediate } = timers

function invalidSql(view: string, subject: string, error: SqlTextError): PgViewsError {
  return new PgViewsError('INVALID_SQL', {
    view,
    problem: `${subject} of ${view} is not valid: ${error.message}.`,
    nextStep: textHint(error.sql) ?? 'Correct its declaration.',
    excerpt: error.position === undefined || !error.sql ? undefined : excerpt(error.sql, error.position),
    cause: error,
  })
}

export async function parseQueries(sources: QueryTexts): Promise<Queries> {
  await loadParser()
  const queries = new Map<Class, Query | PgViewsError>()
  for (const [target, source] of sources) {
    try {
      queries.set(
        target,
        source instanceof PgViewsError ? source : prepareQuery(source.sql, source.parameters),
      )
    } catch (error) {
      if (!(error instanceof SqlTextError)) throw error
      queries.set(target, invalidSql(target.name, 'The query', error))
      // The parser has to be loaded again after it ran out of stack.
      await loadParser()
    }
    if (queries.size % QUERIES_PER_TICK === 0) await setImmediate()
  }
  return queries
}

/** An index's `on` and `where` are SQL, and must add up to one statement. The parser must be loaded. */
function checkIndexSql({ target, indexes }: DeclaredView): PgViewsError[] {
  return indexes.flatMap(({ body, where }) => {
    const sql = `CREATE INDEX ON view ${body}${where === null ? '' : ` WHERE ${where}`}`
    try {
      if (parse(sql).length > 1) throw new SqlTextError('it holds a second statement', sql)
      return []
    } catch (error) {
      if (error instanceof SqlTextError) return invalidSql(target.name, 'An index', error)
      throw error
    }
  })
}

/** The queries of these views by key. Their faults are thrown together. */
export function queriesOf(views: readonly PlacedView[], queries: Queries): Map<string, Query> {
  const results = views.map(({ key, target }) => [key, queries.get(target)!] as const)
  throwTogether([
    ...results.flatMap(([, query]) => (query instanceof PgViewsError ? query : [])),
    ...views.flatMap(checkIndexSql),
  ])
  return new Map(results as [string, Query][])
}
