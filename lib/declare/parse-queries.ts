import { PgViewsError, throwTogether } from '../errors/error'
import { nextTick } from '../postgres/session/clock'
import { excerpt } from '../postgres/sql/edit'
import { textHint } from '../postgres/sql/hints'
import { loadParser, parse, SqlTextError, tryParsing } from '../postgres/sql/parser'
import { prepareQuery, type Query } from '../postgres/sql/query'
import type { DeclaredView, PlacedView } from './declared-view'
import type { Class } from './options'
import type { QueryText, QueryTexts } from './resolve-query'

/** The parsed query of each view. One that failed is kept as its error, which only an operation on that view throws. */
export type Queries = ReadonlyMap<Class, Query | PgViewsError>

/** Parsing is synchronous, so after this many queries the event loop may run. */
const QUERIES_PER_TICK = 20

function invalidSql(view: string, subject: string, error: SqlTextError): PgViewsError {
  return new PgViewsError('INVALID_SQL', {
    view,
    problem: `${subject} of ${view} is not valid: ${error.message}.`,
    nextStep: textHint(error.sql) ?? 'Correct its declaration.',
    excerpt: error.position === undefined || !error.sql ? undefined : excerpt(error.sql, error.position),
    cause: error,
  })
}

/** Each view's last query that had no parameters. A deploy asks for the queries several times. */
const parsed = new WeakMap<Class, { readonly text: string; readonly query: Query }>()

function parseOnce(target: Class, { sql, parameters }: QueryText): Query {
  if (parameters.length > 0) return prepareQuery(sql, parameters)
  if (parsed.get(target)?.text !== sql) parsed.set(target, { text: sql, query: prepareQuery(sql) })
  return parsed.get(target)!.query
}

export async function parseQueries(texts: QueryTexts): Promise<Queries> {
  await loadParser()
  const queries = new Map<Class, Query | PgViewsError>()
  for (const [target, given] of texts) {
    const query = given instanceof PgViewsError ? given : tryParsing(() => parseOnce(target, given))
    queries.set(target, query instanceof SqlTextError ? invalidSql(target.name, 'The query', query) : query)
    // The parser has to be loaded again after it ran out of stack.
    if (query instanceof SqlTextError) await loadParser()
    if (queries.size % QUERIES_PER_TICK === 0) await nextTick()
  }
  return queries
}

/** An index's `on` and `where` are SQL, and must add up to one statement. The parser must be loaded. */
function checkIndexSql({ target, indexes }: DeclaredView): PgViewsError[] {
  return indexes.flatMap(({ body, where }) => {
    const sql = `CREATE INDEX ON view ${body}${where === null ? '' : ` WHERE ${where}`}`
    const count = tryParsing(() => parse(sql).length)
    const fault =
      count instanceof SqlTextError
        ? count
        : count > 1 && new SqlTextError('it holds a second statement', sql)
    return fault ? invalidSql(target.name, 'An index', fault) : []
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
