import type { Node, ParamRef, ResTarget } from 'libpg-query'
import { messageOf } from '../../errors/error'
import { applyEdits, characterCount } from './edit'
import { literal } from './literal'
import { type Mention, mentionsInTree } from './mentions'
import { MAX_DEPTH, parse, sliceBytes, SqlTextError, tokens, TOO_DEEP } from './parser'
import { depthOf, nodesOfType } from './tree'

const MAX_LENGTH = 2_000_000

/** One query with no parameters and no semicolon. It may end in a line comment. */
export interface Query {
  readonly sql: string
  readonly mentions: readonly Mention[]
}

function faultAt(message: string, sql: string, location = 0): SqlTextError {
  return new SqlTextError(message, sql, characterCount(sliceBytes(sql, 0, location)))
}

/** Writes parameters into a query, since a view takes none. Parentheses keep `1-$1` from turning into a comment. */
function inline(
  sql: string,
  tree: Node,
  placeholders: readonly ParamRef[],
  values: readonly unknown[],
): string {
  const selected = nodesOfType<ResTarget>(tree, 'ResTarget').map(
    ({ val }) => val && 'ParamRef' in val && val.ParamRef.location,
  )
  const ends = new Map(tokens(sql).map(({ start, end }) => [start, end]))
  const edits = placeholders.map(({ number = 0, location = 0 }) => {
    if (values[number - 1] === undefined) throw faultAt(`no value was given for $${number}`, sql, location)
    try {
      const value = values[number - 1]
      // With nothing beside it to give it a type, a date would become text.
      const cast = value instanceof Date && selected.includes(location) ? '::timestamptz' : ''
      return { start: location, end: ends.get(location)!, text: `(${literal(value)}${cast})` }
    } catch (error) {
      throw faultAt(`the value of $${number} cannot be used: ${messageOf(error)}`, sql, location)
    }
  })
  return applyEdits(sql, edits).sql
}

export function prepareQuery(source: string, parameters: readonly unknown[] = []): Query {
  const sql = source.startsWith('\uFEFF') ? source.slice(1) : source
  if (sql.length > MAX_LENGTH)
    throw new SqlTextError(`it is longer than the limit of ${MAX_LENGTH.toLocaleString('en')} characters`, '')
  const [first, second] = parse(sql)
  if (!first?.stmt) throw new SqlTextError('it is empty', sql)
  if (second) throw faultAt('it holds a second statement', sql, second.stmt_location)
  if (!('SelectStmt' in first.stmt)) throw faultAt('it is not a SELECT', sql, first.stmt_location)
  if (sql.length > MAX_DEPTH && depthOf(first.stmt) > MAX_DEPTH) throw new SqlTextError(TOO_DEEP, '')

  const placeholders = sql.includes('$') ? nodesOfType<ParamRef>(first.stmt, 'ParamRef') : []
  if (placeholders.length > 0) return prepareQuery(inline(sql, first.stmt, placeholders, parameters))
  const { stmt_location: start = 0, stmt_len: length } = first
  return { sql: length ? sliceBytes(sql, 0, start + length) : sql, mentions: mentionsInTree(first.stmt) }
}
