import type { DataSource } from 'typeorm'
import { abridged, messageOf, PgViewsError } from '../errors/error'
import type { Class, QueryResult, QuerySource } from './options'

export interface QueryText {
  readonly sql: string
  readonly parameters: readonly unknown[]
  /** The clock's time before and after the `sql` function. */
  readonly madeBetween: readonly [number, number]
}

/** What each view's `sql` gave, not parsed yet. */
export type QueryTexts = ReadonlyMap<Class, QueryText | PgViewsError>

const READ_AS_TEXT = "Read the file with an encoding, as in readFileSync(path, 'utf8')"

function textAndParameters(result: QueryResult): [string, (readonly unknown[])?] {
  if (typeof result === 'string') return [result]
  if (result instanceof Uint8Array) throw new TypeError(`it returned a Buffer. ${READ_AS_TEXT}`)
  if (typeof result === 'object' && result !== null) {
    if ('getQueryAndParameters' in result) return result.getQueryAndParameters()
    if (typeof result.query === 'string' && Array.isArray(result.parameters ?? [])) {
      return [result.query, result.parameters]
    }
  }
  throw new TypeError('it returned neither a string, a SelectQueryBuilder nor { query, parameters }')
}

async function resolveQueryText(
  view: string,
  source: QuerySource,
  dataSource: DataSource,
): Promise<QueryText | PgViewsError> {
  try {
    const started = Date.now()
    const [sql, parameters = []] = textAndParameters(
      typeof source === 'string' ? source : await source(dataSource),
    )
    return { sql, parameters, madeBetween: [started, Date.now()] }
  } catch (error) {
    return new PgViewsError('INVALID_DECLARATION', {
      view,
      problem: `The sql function of ${view} failed: ${abridged(messageOf(error))}.`,
      nextStep: 'Correct it, so that it returns one query.',
      cause: error,
    })
  }
}

/** Runs the views' `sql` functions. It needs no parser. */
export async function resolveQueryTexts(
  views: readonly { readonly target: Class; readonly source?: QuerySource }[],
  dataSource: DataSource,
): Promise<QueryTexts> {
  const sources = new Map<Class, QueryText | PgViewsError>()
  for (const { target, source } of views) {
    if (source !== undefined) sources.set(target, await resolveQueryText(target.name, source, dataSource))
  }
  return sources
}
