// Guesses from its words what code may use. That works on function bodies in any language, which no parser here can read.

const WORD = '[a-z_\\u0080-\\uffff][\\w\\u0080-\\uffff]*'
const LETTER = /[a-z_\u0080-\uffff]/i
const WORDS = new RegExp(WORD, 'gi')
const PART = `(?:"(?:[^"]|""){1,63}"|${WORD}[\\w$]*)`
const NAME = `(?:ONLY\\s+)?(?:${PART}\\s*\\.\\s*){0,2}(${PART})`

const READ = new RegExp(
  `\\b(?:FROM|JOIN|USING|COPY|(?<!(?:ALTER|CREATE|DROP|LOCK|ON)\\s+)TABLE|REFRESH\\s+MATERIALIZED\\s+VIEW(?:\\s+CONCURRENTLY)?)\\b[\\s(]*${NAME}`,
  'gi',
)
const WRITTEN = new RegExp(
  `\\b(?:INTO|UPDATE|DELETE\\s+FROM|COPY|TRUNCATE(?:\\s+TABLE)?)\\b\\s*${NAME}`,
  'gi',
)
const CALLED = new RegExp(`(?<![\\w\\u0080-\\uffff])(${PART})\\s*\\(`, 'gi')

export type Use = 'read' | 'written' | 'called'

const USES: readonly [Use, RegExp][] = [
  ['read', READ],
  ['read', WRITTEN],
  ['written', WRITTEN],
  ['called', CALLED],
]

/** The word by which a name shows in code, however it is quoted there: its longest, in lower case. */
export function wordOf(name: string): string {
  return (name.match(WORDS) ?? [''])
    .reduce((best, word) => (word.length > best.length ? word : best))
    .toLowerCase()
}

/** A name without letters has the empty word, which all code is taken to hold. */
export function wordsIn(pieces: Iterable<string>): Set<string> {
  const words = new Set([''])
  for (const code of pieces) {
    if (LETTER.test(code)) for (const [word] of code.matchAll(WORDS)) words.add(word.toLowerCase())
  }
  return words
}

/** Finds the words of these names. For a name without letters, it finds any quotation mark. */
export function patternFor(names: readonly string[]): RegExp {
  const words = new Set(names.map(wordOf))
  const quote = words.delete('') ? '|"' : ''
  return new RegExp(
    `(?<![a-z_\\u0080-\\uffff])(?:${[...words].join('|') || '(?!)'})(?![\\w\\u0080-\\uffff])${quote}`,
    'gi',
  )
}

/** What code reads, writes and calls, each by its word. A relation after a comma is missed. */
export function* usesIn(code: string): Generator<[Use, string]> {
  if (!LETTER.test(code)) return
  for (const [use, pattern] of USES) for (const [, name] of code.matchAll(pattern)) yield [use, wordOf(name!)]
}
