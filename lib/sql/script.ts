// Reads SQL without the parser, which needs several times a text's size in memory and gives up on deep ones.

const WORD_PART = '[\\w$\\u0080-\\uffff]'
const DOLLAR_QUOTE = `(?<!${WORD_PART})\\$(?:[a-z_\\u0080-\\uffff][\\w\\u0080-\\uffff]*)?\\$`
const OPENING = new RegExp(`[;'"]|(?<!${WORD_PART})e'|--|/\\*|${DOLLAR_QUOTE}`, 'gi')

const PLAIN = /(?:[^;'"$/e-]+|e(?!')|'[^']*'|"[^"]*"){1,1000}/iy

function find(pattern: RegExp, sql: string, from: number): RegExpExecArray | null {
  pattern.lastIndex = from
  return pattern.exec(sql)
}

/** Where the quoted text or comment ends whose `opening` reaches up to `from`. */
function endOf(opening: string, sql: string, from: number): number {
  if (opening === '/*') {
    for (let depth = 1; depth > 0;) {
      const mark = find(/\/\*|\*\//g, sql, from)
      if (!mark) return sql.length
      depth += mark[0] === '/*' ? 1 : -1
      from = mark.index + 2
    }
    return from
  }
  if (opening.toLowerCase() === "e'") {
    for (let mark; (mark = find(/\\[^]|''?/g, sql, from)); from = mark.index + 2) {
      if (mark[0] === "'") return mark.index + 1
    }
    return sql.length
  }
  if (opening === '--') return find(/[\n\r]/g, sql, from)?.index ?? sql.length
  const closing = sql.indexOf(opening, from)
  return closing < 0 ? sql.length : closing + opening.length
}

/** Passes what needs no second look, without making an object for each of a large statement's strings. */
function skipPlain(sql: string, from: number): number {
  for (PLAIN.lastIndex = from; PLAIN.test(sql);) from = PLAIN.lastIndex
  return from
}

/** The position of the next semicolon outside quotes and comments, or the end of the text. */
export function nextSemicolon(sql: string, from: number): number {
  if (!sql.includes(';', from)) return sql.length
  for (let mark; (mark = find(OPENING, sql, skipPlain(sql, from)));) {
    if (mark[0] === ';') return mark.index
    from = endOf(mark[0], sql, mark.index + mark[0].length)
  }
  return sql.length
}

/** The position of the next character that is neither space, comment nor semicolon, or the end of the text. */
export function nextToken(sql: string, from: number): number {
  if (from >= sql.length) return sql.length
  for (let mark; (mark = find(/--|\/\*|[^ \t\n\r\f\v;]/g, sql, from));) {
    if (mark[0].length === 1) return mark.index
    from = endOf(mark[0], sql, mark.index + 2)
  }
  return sql.length
}

/** The pieces of SQL that lie between its comments and, unless `strings` are kept, its string literals. */
export function* codeIn(sql: string, strings: 'kept' | 'skipped'): Generator<string> {
  let [start, from] = [0, 0]
  for (let mark; (mark = find(OPENING, sql, from));) {
    const [opening] = mark
    from = mark.index + opening.length
    // What stands in dollar quotes is mostly code, with comments of its own.
    if (opening === ';' || (strings === 'kept' && opening.startsWith('$'))) continue
    from = endOf(opening, sql, from)
    if (opening === '"' || (strings === 'kept' && opening.endsWith("'"))) continue
    yield sql.slice(start, mark.index)
    start = from
  }
  yield sql.slice(start)
}
