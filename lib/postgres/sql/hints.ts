// Common causes of a query's failure that the server's or the parser's own message does not name.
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

/** The next step for a text that is not one valid query, if its cause can be told. */
export function textHint(sql: string): string | undefined {
  if (/(.\0){3}/s.test(sql))
    return "It looks like UTF-16 text that was read as UTF-8. Save the file as UTF-8, or read it as 'utf16le'."
  if (/(^|;)\s*CREATE\s+((OR|REPLACE|TEMP|TEMPORARY|RECURSIVE|MATERIALIZED)\s+)*VIEW\b/i.test(codeOf(sql)))
    return 'It has a CREATE VIEW statement. Keep only the query that follows AS, and give the name and the options to the decorator.'
  return oddSpaceHint(sql)
}
