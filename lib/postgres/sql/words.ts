// Guesses from its words what code may use. That works on function bodies in any language, which no parser here can read.
import { type Reference, truncated } from './name'
import { rewriteSql } from './script'

const LETTER = /[a-z_\u0080-\uffff]/i
const WORD = '[a-z_\\u0080-\\uffff][\\w\\u0080-\\uffff]*'
const WORDS = new RegExp(WORD, 'gi')
const PART = `(?:"(?:[^"]|""){1,255}"|${WORD}(?:\\$[\\w$]*)?)`
const PARTS = new RegExp(PART, 'gi')
const NAME = `(?:${PART}\\s*\\.\\s*){0,2}${PART}`
const NAMES = new RegExp(NAME, 'gi')

function after(keywords: string): RegExp {
  return new RegExp(`\\b(?:${keywords.replaceAll(' ', '\\s+')})\\b[\\s(]*(?:ONLY\\s+)?(?=(${NAME}))`, 'gi')
}

const READ = after(
  'FROM|JOIN|USING|(?<!(?:ALTER|CREATE|DROP|LOCK|ON) )TABLE|REFRESH MATERIALIZED VIEW(?: CONCURRENTLY)?',
)
const WRITTEN = after('INTO|UPDATE|DELETE FROM|COPY|TRUNCATE(?: TABLE)?')
const REPLACED = after('OR REPLACE VIEW')
const CREATED = after('CREATE TABLE(?: IF NOT EXISTS)?')
const CALLED = new RegExp(`(?<![\\w\\u0080-\\uffff]|\\w\\$)(${PART})\\s*\\(`, 'gi')
const REFRESHED = new RegExp(
  `\\bREFRESH\\s+MATERIALIZED\\s+VIEW\\s+(?:CONCURRENTLY\\s+)?(${NAME})?([.%]|'\\s*\\|\\|)?`,
  'gi',
)

export type Use = 'read' | 'written' | 'called'

const USES: readonly [Use, RegExp][] = [
  ['read', READ],
  ['read', WRITTEN],
  ['written', WRITTEN],
  ['called', CALLED],
]

function unquoted(part: string): string {
  return truncated(
    part.startsWith('"')
      ? part.slice(1, -1).replaceAll('""', '"')
      : part.replace(/[A-Z]/g, (letter) => letter.toLowerCase()),
  )
}

function toReference(name: string): Reference {
  const parts = name.match(PARTS)!.map(unquoted)
  return { schema: parts.at(-2), name: parts.at(-1)! }
}

/** The name that a text spells, if the whole text is one. */
export function referenceIn(text: string): Reference | undefined {
  return text.trim().match(NAMES)?.[0] === text.trim() ? toReference(text) : undefined
}

/** Every name that SQL may hold, and more: all its words, and all that stands between two double quotes. */
export function identifiersIn(sql: string): string[] {
  const words = new Set(sql.match(/[a-z_\u0080-\uffff][\w$\u0080-\uffff]*/gi))
  const quoted = new Set(Array.from(sql.matchAll(/"(?=((?:[^"]|""){1,255})")/g), ([, name]) => `"${name}"`))
  return [...words, ...quoted].map(unquoted).filter((name) => !name.includes('\0'))
}

/** Quotes `system_user`. PostgreSQL 16 reserved it, so an earlier server prints it in a way that the parser refuses. */
export function quoteLaterKeywords(printed: string): string {
  if (!printed.includes('system_user')) return printed
  return rewriteSql(printed, (code) => code.replace(/\bsystem_user\b/g, '"$&"'))
}

/** The word by which a name shows in code, however it is quoted there: its longest, in lower case. */
export function wordOf(name: string): string {
  return (name.match(WORDS) ?? [''])
    .reduce((best, word) => (word.length > best.length ? word : best))
    .toLowerCase()
}

/** The words in code, in lower case. The empty word is always among them: it stands for names without letters. */
export function wordsIn(pieces: Iterable<string>): Set<string> {
  const words = new Set([''])
  for (const code of pieces) {
    if (LETTER.test(code)) for (const [word] of code.matchAll(WORDS)) words.add(truncated(word).toLowerCase())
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

/** What code reads, writes and calls. A relation after a comma is missed. */
export function* usesIn(code: string): Generator<[Use, Reference]> {
  if (!LETTER.test(code)) return
  for (const [use, pattern] of USES)
    for (const [, name] of code.matchAll(pattern)) yield [use, toReference(name!)]
}

/** Leaves out PL/pgSQL's RAISE statements, whose words are meant for people. */
export function withoutMessages(code: string): string {
  return code.replace(/\bRAISE\s[^;]*/gi, '')
}

export function viewsReplacedIn(code: string): Reference[] {
  return [...code.matchAll(REPLACED)].map(([, name]) => toReference(name!))
}

/** The views that code refreshes. A name that it puts together at run time is `undefined`. */
export function viewsRefreshedIn(code: string): (Reference | undefined)[] {
  return [...code.matchAll(REFRESHED)].map(([, name, more]) =>
    name && !more && !/%|\|\|/.test(name) ? toReference(name) : undefined,
  )
}

export function tablesCreatedIn(code: string): Reference[] {
  return [...code.matchAll(CREATED)].map(([, name]) => toReference(name!))
}

export function namesUsed(code: string, wanted: Use): Reference[] {
  return [...usesIn(code)].flatMap(([use, reference]) => (use === wanted ? reference : []))
}
