// The one place where names, SQL and comments become TypeScript source.
import { rewriteSql } from '../postgres/sql/script'

/** The characters that an editor would not show, or would change. */
const INVISIBLE = /(?![\n\t ])[\p{C}\p{Z}]/gu

function withVisibleCharacters(text: string): string {
  return text.replace(INVISIBLE, (character) => `\\u{${character.codePointAt(0)!.toString(16)}}`)
}

export function stringLiteral(text: string): string {
  const quote = text.includes("'") && !text.includes('"') ? '"' : "'"
  const escaped = text.replaceAll('\\', '\\\\').replaceAll(quote, `\\${quote}`).replaceAll('\n', '\\n')
  return quote + withVisibleCharacters(escaped) + quote
}

/** SQL on lines of its own. A line break inside one of its strings or names gets no indent. */
export function sqlLiteral(sql: string, indent: string): string {
  const laidOut = rewriteSql(`\n${sql.trim()}`, (code) => code.replaceAll('\n', `\n${indent}`))
  return `\`${withVisibleCharacters(laidOut.replace(/\\|`|\$\{/g, '\\$&'))}\``
}

export function lineComment(text: string): string {
  return `// ${withVisibleCharacters(text.replaceAll('\n', '\\n'))}`
}

/** The lines of a doc comment. An empty text gives none. */
export function docComment(text: string | null, indent = ''): string[] {
  if (!text?.trim()) return []
  // The compiler acts on some tags, such as @ts-expect-error and @internal.
  const safe = text
    .trim()
    .replaceAll('*/', '*\\/')
    .replace(/(^|[\s*/])@/g, '$1\\@')
  const lines = safe.split(/\r\n?|[\n\u2028\u2029]/)
  const comment =
    lines.length > 1 ? ['/**', ...lines.map((line) => ` * ${line}`.trimEnd()), ' */'] : [`/** ${safe} */`]
  return comment.map((line) => indent + line)
}

/** An object on one line. The values are source text already, and an absent one is left out. */
export function objectLiteral(entries: Readonly<Record<string, string | false | null | undefined>>): string {
  const given = Object.entries(entries).flatMap(([key, value]) => (value ? `${key}: ${value}` : []))
  return given.length > 0 ? `{ ${given.join(', ')} }` : ''
}

export function listLiteral(texts: readonly string[]): string {
  return `[${texts.map(stringLiteral).join(', ')}]`
}
