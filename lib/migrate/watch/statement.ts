import { loadParser, parse, SqlTextError, TOO_DEEP } from '../../postgres/sql/parser'
import { nextSemicolon, nextToken } from '../../postgres/sql/script'
import { type Effects, effectsOf } from './effects'

/** The most characters that go to the parser. */
const MAX_PARSED = 200_000

/** The statements that are known by their first word, and never parsed. */
const KINDS: readonly [RegExp, Effects['kind']][] = [
  [/^(INSERT|UPDATE|DELETE|MERGE|COPY)\b/i, 'write'],
  [/^((SELECT|WITH|VALUES|TABLE)\b|\()/i, 'query'],
  [/^(DO|CALL|EXECUTE)\b/i, 'code'],
]

export interface Statement extends Effects {
  readonly sql: string
  /** Where it stands in the text that it came in. */
  readonly start: number
}

/** Classifies a statement. It is `unfinished` if it was cut at a semicolon of its own, as a function's body has. */
async function classify(sql: string): Promise<Effects | 'unfinished' | 'invalid'> {
  const known = KINDS.find(([firstWord]) => firstWord.test(sql))
  if (known) return { kind: known[1] }
  if (sql.length > MAX_PARSED)
    return /\bBEGIN\s+ATOMIC\b|\bRULE\b.*\bDO\b/is.test(sql) ? 'invalid' : { kind: 'code' }
  // The parser has to be loaded again after it ran out of stack.
  await loadParser()
  try {
    const [statement, other] = parse(sql)
    return statement?.stmt && !other ? effectsOf(statement.stmt) : 'invalid'
  } catch (error) {
    if (!(error instanceof SqlTextError) || error.message === TOO_DEEP) return { kind: 'code' }
    return error.message.includes('at end of input') ? 'unfinished' : 'invalid'
  }
}

/** A text that cannot be taken apart, which is taken to run any code. */
export function unknownStatement(sql: string, start = 0): Statement {
  return { kind: 'code', sql, start }
}

/** The statements of a text, one at a time. From one that does not parse, the rest comes whole, for the server to judge. */
export async function* statementsIn(text: string): AsyncGenerator<Statement> {
  for (let start = nextToken(text, 0); start < text.length;) {
    let end = nextSemicolon(text, start)
    let effects = await classify(text.slice(start, end))
    while (effects === 'unfinished' && end < text.length) {
      end = nextSemicolon(text, end + 1)
      effects = await classify(text.slice(start, end))
    }
    if (typeof effects === 'string') return yield unknownStatement(text.slice(start), start)
    yield { ...effects, sql: text.slice(start, end), start }
    start = nextToken(text, end)
  }
}

/** The statement of a text that has just one. It is quicker than `statementsIn`, which serves for any. */
export async function onlyStatementIn(text: string): Promise<Statement | undefined> {
  const start = nextToken(text, 0)
  const end = nextSemicolon(text, start)
  if (start === end || nextToken(text, end) < text.length) return undefined
  const sql = text.slice(start, end)
  const effects = await classify(sql)
  return typeof effects === 'string' ? unknownStatement(sql, start) : { sql, start, ...effects }
}

/** Whether a text may begin or end a transaction or a savepoint. */
export function hasControl(text: string): boolean {
  for (
    let start = nextToken(text, 0);
    start < text.length;
    start = nextToken(text, nextSemicolon(text, start))
  ) {
    const head = text.slice(start, start + 10)
    if (/^(BEGIN|START|COMMIT|ROLLBACK|ABORT|SAVEPOINT|RELEASE)\b/i.test(head)) return true
    if (/^END\b/i.test(head) && !/\bBEGIN\s+ATOMIC\b/i.test(text)) return true
  }
  return false
}
