// Reads SQL without the parser, which needs several times a text's size in memory and gives up on deep ones.

const WORD_PART = '[\\w$\\u0080-\\uffff]'
const DOLLAR_QUOTE = `(?<!${WORD_PART})\\$(?:[a-z_\\u0080-\\uffff][\\w\\u0080-\\uffff]*)?\\$`
const OPENING = new RegExp(`[;'"]|(?<!${WORD_PART})e'|--|/\\*|${DOLLAR_QUOTE}`, 'gi')

const PLAIN = /(?:[^;'"$/e-]+|e(?!')|'[^']*'|"[^"]*"){1,1000}/iy

/** An escape, a doubled quote, a line break that continues the string, or its end. */
const IN_ESCAPED = /\\[^]|''|'[ \t\f\v]*(?:--[^\n\r]*)?[\n\r](?:[ \t\n\r\f\v]|--[^\n\r]*[\n\r])*'|'/g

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
    // Two strings with only a line break between them are one, and the second has the first one's escapes.
    for (let mark; (mark = find(IN_ESCAPED, sql, from));) {
      from = mark.index + mark[0].length
      if (mark[0] === "'") return from
    }
    return sql.length
  }
  if (opening === '--') return find(/[\n\r]/g, sql, from)?.index ?? sql.length
  const closing = sql.indexOf(opening, from)
  return closing < 0 ? sql.length : closing + opening.length
}

/** Skips the text and plain strings up to the next special mark, without making an object for each string. */
function skipPlain(sql: string, from: number): number {
  for (PLAIN.lastIndex = from; PLAIN.test(sql);) from = PLAIN.lastIndex
  return from
}

/** The position of the next semicolon outside quotes and comments, or the end of the text. */
function nextSemicolon(sql: string, from: number): number {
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

/** The first words of the statement at `start`, with one space after each. */
function headOf(sql: string, start: number): string {
  let head = ''
  for (let word, count = 0; count < 4 && (word = find(/\w+/y, sql, start)); count++) {
    head += `${word[0]} `
    start = nextToken(sql, word.index + word[0].length)
  }
  return head
}

/** Where the statement at `start` ends. The actions of a rule and a `BEGIN ATOMIC` body have semicolons of their own. */
export function endOfStatement(sql: string, start: number): number {
  let end = nextSemicolon(sql, start)
  if (end === sql.length || !/^CREATE (OR REPLACE )?(RULE|FUNCTION|PROCEDURE) /i.test(headOf(sql, start)))
    return end
  for (let from = start, depth = 0, isInBody = false; end < sql.length; end = nextSemicolon(sql, from)) {
    const code = rewriteSql(sql.slice(from, end), String, (quoted) => (/^[-/]/.test(quoted) ? ' ' : "''"))
    depth += code.split('(').length - code.split(')').length
    isInBody =
      from === start ? /\bBEGIN\s+ATOMIC\b(?!\s+END\b)/i.test(code) : isInBody && !/^\s*END\b/i.test(code)
    if (depth <= 0 && !isInBody) break
    from = end + 1
  }
  return end
}

/** The strings, quoted names and comments of SQL, each with the characters that open it. */
function* quotesIn(sql: string, from = 0): Generator<{ opening: string; start: number; end: number }> {
  for (let mark; (mark = find(OPENING, sql, from));) {
    const [opening] = mark
    from = opening === ';' ? mark.index + 1 : endOf(opening, sql, mark.index + opening.length)
    if (opening !== ';') yield { opening, start: mark.index, end: from }
  }
}

/** The pieces of SQL between the comments and strings that `isLeftOut` chooses by their opening. */
function* piecesOf(sql: string, isLeftOut: (opening: string) => boolean, from = 0): Generator<string> {
  let done = 0
  for (const { opening, start, end } of quotesIn(sql, from)) {
    if (!isLeftOut(opening)) continue
    yield sql.slice(done, start)
    done = end
  }
  yield sql.slice(done)
}

/** Rewrites SQL piece by piece: `quoted` gets each string, quoted name and comment, and `code` what lies between. */
export function rewriteSql(
  sql: string,
  code: (piece: string) => string,
  quoted = (piece: string): string => piece,
): string {
  let [rewritten, done] = ['', 0]
  for (const { start, end } of quotesIn(sql)) {
    rewritten += code(sql.slice(done, start)) + quoted(sql.slice(start, end))
    done = end
  }
  return rewritten + code(sql.slice(done))
}

/** The string literals of SQL, with their quotes. */
export function* stringsIn(sql: string): Generator<string> {
  for (const { opening, start, end } of quotesIn(sql)) if (/['$]/.test(opening)) yield sql.slice(start, end)
}

/** The pieces of SQL that lie between its comments and string literals. */
export function codeIn(sql: string): Iterable<string> {
  return piecesOf(sql, (opening) => opening !== '"')
}

/** Removes the comments from a function's body, or from a `DO` block and its dollar-quoted body. */
export function withoutComments(code: string): string {
  const [opening = ''] = new RegExp(`^DO\\b[\\s\\w]*${DOLLAR_QUOTE}`, 'i').exec(code) ?? []
  return [...piecesOf(code, (mark) => mark === '--' || mark === '/*', opening.length)].join(' ')
}
