import type * as PgQuery from 'libpg-query'
import { abridged, messageOf, PgViewsError } from '../../errors/error'
import { identifier } from './name'

/** Locations in parse trees and tokens count bytes, not characters. */
export type Token = PgQuery.ScanToken

/** A fault in SQL text. `position` counts characters from 0. */
export class SqlTextError extends Error {
  constructor(
    message: string,
    readonly sql: string,
    readonly position?: number,
  ) {
    super(message)
  }
}

export const MAX_DEPTH = 3000
export const TOO_DEEP = `it is nested deeper than the limit of ${MAX_DEPTH} levels`

let parser: typeof PgQuery

/** Loads the parser, which `parse` and `tokens` need. An application that only queries never pays for that. */
export async function loadParser(): Promise<void> {
  try {
    parser ??= await import('libpg-query')
    await parser.loadModule()
  } catch (cause) {
    throw new PgViewsError('PARSER_UNAVAILABLE', {
      problem: `The SQL parser did not load: ${messageOf(cause).split('\n')[0]}.`,
      nextStep:
        'If this is a bundle, mark libpg-query as external (--external:libpg-query in esbuild, externals in webpack), and install it beside the bundle.',
      cause,
    })
  }
}

export function parse(sql: string): PgQuery.RawStmt[] {
  if (sql.trim() === '') return []
  // The parser would stop there, and miss what follows.
  if (sql.includes('\0')) throw new SqlTextError('it holds the character U+0000', sql)
  try {
    return parser.parseSync(sql).stmts ?? []
  } catch (error) {
    if (error instanceof RangeError || /^memory exhausted/.test(messageOf(error)))
      throw new SqlTextError(TOO_DEEP, '')
    if (!parser.hasSqlDetails(error)) throw error
    throw new SqlTextError(abridged(error.message), sql, error.sqlDetails?.cursorPosition)
  }
}

/** The tokens of valid SQL, without comments. */
export function tokens(sql: string): Token[] {
  // The scanner fails on most control characters. A space is as long, so locations hold.
  const printable = Buffer.from(sql).map((byte) => (byte < 32 && byte !== 10 && byte !== 13 ? 32 : byte))
  return parser
    .scanSync(Buffer.from(printable).toString())
    .tokens.filter(({ tokenName }) => !tokenName.endsWith('_COMMENT'))
}

export function sliceBytes(sql: string | Buffer, start: number, end?: number): string {
  return (typeof sql === 'string' ? Buffer.from(sql) : sql).subarray(start, end).toString()
}

/** The parts of a dotted name. */
export function nameParts(nodes: readonly PgQuery.Node[] = []): string[] {
  return nodes.map((node) => ('String' in node ? (node.String.sval ?? '') : '*'))
}

/** A name as PostgreSQL prints it, with quotes only where it needs them. */
export function quoteIdent(name: string): string {
  const isBare =
    /^[a-z_][a-z\d_]*$/.test(name) &&
    ['NO_KEYWORD', 'UNRESERVED_KEYWORD'].includes(tokens(name)[0]!.keywordName)
  return isBare ? name : identifier(name)
}

/** Gives the `SqlTextError` that `work` throws, in place of its result. Any other error is thrown on. */
export function tryParsing<T>(work: () => T): T | SqlTextError {
  try {
    return work()
  } catch (error) {
    if (error instanceof SqlTextError) return error
    throw error
  }
}
