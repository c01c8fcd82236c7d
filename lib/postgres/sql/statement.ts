import { loadParser, parse, SqlTextError, TOO_DEEP, tryParsing } from './parser'
import { endOfStatement, nextToken } from './script'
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

/** Classifies a statement. Nothing if it does not parse. */
async function classify(sql: string): Promise<Effects | undefined> {
  const known = KINDS.find(([firstWord]) => firstWord.test(sql))
  if (known || sql.length > MAX_PARSED) return { kind: known?.[1] ?? 'code' }
  // The parser has to be loaded again after it ran out of stack.
  await loadParser()
  const parsed = tryParsing(() => parse(sql))
  if (parsed instanceof SqlTextError) return parsed.message === TOO_DEEP ? { kind: 'code' } : undefined
  return parsed.length === 1 ? effectsOf(parsed[0]!.stmt!) : undefined
}

/** A text that cannot be taken apart, which is taken to run any code. */
export function unknownStatement(sql: string, start = 0): Statement {
  return { kind: 'code', sql, start }
}

/** The statements of a text, one at a time. From one that does not parse, the rest comes whole, for the server to judge. */
export async function* statementsIn(text: string): AsyncGenerator<Statement> {
  for (let start = nextToken(text, 0); start < text.length;) {
    const end = endOfStatement(text, start)
    const effects = await classify(text.slice(start, end))
    if (!effects) return yield unknownStatement(text.slice(start), start)
    yield { ...effects, sql: text.slice(start, end), start }
    start = nextToken(text, end)
  }
}

/** The statement of a text that has just one. It is quicker than `statementsIn`, which serves for any. */
export async function onlyStatementIn(text: string): Promise<Statement | undefined> {
  const start = nextToken(text, 0)
  const end = endOfStatement(text, start)
  if (start === end || nextToken(text, end) < text.length) return undefined
  const sql = text.slice(start, end)
  return { ...unknownStatement(sql, start), ...(await classify(sql)) }
}

/** Whether a text may begin or end a transaction or a savepoint. */
export function hasControl(text: string): boolean {
  for (let at = nextToken(text, 0); at < text.length; at = nextToken(text, endOfStatement(text, at)))
    if (/^(BEGIN|START|COMMIT|END|ROLLBACK|ABORT|SAVEPOINT|RELEASE)\b/i.test(text.slice(at, at + 10)))
      return true
  return false
}

export function controlStatement(word: 'begin' | 'commit' | 'rollback'): Statement {
  return { kind: 'control', control: word, sql: word.toUpperCase(), start: 0 }
}
