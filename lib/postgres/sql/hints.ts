// Common causes of a query's failure that the server's or the parser's own message does not name.
import { parse, SqlTextError, tryParsing } from './parser'
import { rewriteSql } from './script'

/** The characters that look like a space, and that PostgreSQL takes for letters. */
const ODD_SPACE = /[\u00a0\u1680\u2000-\u200b\u2028\u2029\u202f\u205f\u3000\ufeff]/

function codeOf(sql: string): string {
  return rewriteSql(sql.replace(/^\uFEFF/, ''), String, (quoted) => quoted.replace(/[^\n]/g, ' '))
}

/** The next step for a query that has a no-break space or the like outside its strings. */
export function oddSpaceHint(sql: string | undefined): string | undefined {
  const code = sql && ODD_SPACE.test(sql) ? codeOf(sql) : ''
  const found = ODD_SPACE.exec(code)
  if (!found) return undefined
  const line = code.slice(0, found.index).split('\n').length
  const point = found[0].charCodeAt(0).toString(16).toUpperCase().padStart(4, '0')
  const kind = '\u00a0\u2007\u202f'.includes(found[0]) ? 'a no-break space' : 'an unusual space'
  return `Line ${line} has ${kind} (U+${point}), as text from a web page often does. PostgreSQL takes it for a letter, so replace it with a plain space.`
}

/** The clauses that may follow the query in CREATE VIEW, each with the option that takes its place. */
const TRAILING_CLAUSES: readonly [RegExp, string][] = [
  [/\bWITH\s+(NO\s+)?DATA\b/i, 'withData'],
  [/\bWITH\s+((LOCAL|CASCADED)\s+)?CHECK\s+OPTION\b/i, 'checkOption'],
]

/** The words that PostgreSQL has made keywords since version 14, and that the parser therefore refuses as names. */
const LATER_KEYWORDS =
  /\b(json(_(array|arrayagg|exists|object|objectagg|query|scalar|serialize|table|value))?|merge_action|system_user)\b/gi

/** The later keyword that stops a text from parsing, if it parses with that word in quotes, or with all of them. */
function reservedName(sql: string): string | undefined {
  const found = [...new Set(codeOf(sql).toLowerCase().match(LATER_KEYWORDS))]
  const parsesWith = (words: readonly string[]): boolean => {
    const quote = (word: string): string => (words.includes(word.toLowerCase()) ? `"${word}"` : word)
    const quoted = rewriteSql(sql, (code) => code.replace(LATER_KEYWORDS, quote))
    return !(tryParsing(() => parse(quoted)) instanceof SqlTextError)
  }
  if (found.length === 0 || parsesWith([])) return undefined
  return found.find((word) => parsesWith([word])) ?? (parsesWith(found) ? found.join('", "') : undefined)
}

/** The next step for a text that is not one valid query, if its cause can be told. The parser must be loaded. */
export function textHint(sql: string): string | undefined {
  if (/(.\0){3}/s.test(sql))
    return "It looks like UTF-16 text that was read as UTF-8. Save the file as UTF-8, or read it as 'utf16le'."
  const code = codeOf(sql)
  if (/(^|;)\s*CREATE\s+((OR|REPLACE|TEMP|TEMPORARY|RECURSIVE|MATERIALIZED)\s+)*VIEW\b/i.test(code))
    return 'It has a CREATE VIEW statement. Keep only the query that follows AS, and give the name and the options to the decorator.'
  const ending = code.slice(code.toUpperCase().lastIndexOf('WITH')).replace(/[\s;]+/g, ' ')
  const [, option] = TRAILING_CLAUSES.find(([clause]) => ending.replace(clause, '').trim() === '') ?? []
  if (option && ending.trim())
    return `Remove the clause at its end, and give the decorator the option ${option}.`
  const reserved = reservedName(sql)
  if (reserved)
    return `Later versions of PostgreSQL reserve a name in it, so write "${reserved}" with the quotes.`
  return oddSpaceHint(sql)
}
