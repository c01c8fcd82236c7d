// Positions in SQL text: the parser counts bytes, and the server and people count characters.
import { sliceBytes } from './parser'

/** Replaces the bytes from `start` up to `end`. */
export interface Edit {
  readonly start: number
  readonly end: number
  readonly text: string
}

export interface Edited {
  readonly sql: string
  /** Maps a character position in `sql` back to the text before the edits. */
  readonly origin: (position: number) => number
}

export function characterCount(text: string): number {
  return [...text].length
}

export function applyEdits(sql: string, edits: readonly Edit[]): Edited {
  const bytes = Buffer.from(sql)
  const pieces: { before: string; after: string }[] = []
  let done = 0
  for (const { start, end, text } of [...edits].sort((a, b) => a.start - b.start)) {
    const kept = sliceBytes(bytes, done, start)
    pieces.push({ before: kept, after: kept }, { before: sliceBytes(bytes, start, end), after: text })
    done = end
  }

  return {
    sql: pieces.map(({ after }) => after).join('') + sliceBytes(bytes, done),
    origin(position) {
      let passed = 0
      for (const { before, after } of pieces) {
        if (position < characterCount(after)) return passed + (before === after ? position : 0)
        position -= characterCount(after)
        passed += characterCount(before)
      }
      return passed + position
    },
  }
}

/** How many characters of a line an error shows on each side of its marker. */
const MARGIN = 120

/** The line of `sql` that holds the character at `position`, with a marker beneath it. */
export function excerpt(sql: string, position: number): string {
  const characters = [...sql]
  const lines = characters.slice(0, position).join('').split('\n')
  const left = [...lines.at(-1)!]
  const right = [
    ...characters
      .slice(position, position + MARGIN + 1)
      .join('')
      .split('\n')[0]!,
  ]
  const before = left.length > MARGIN ? ['…', ...left.slice(-MARGIN)] : left
  const after = right.length > MARGIN ? [...right.slice(0, MARGIN), '…'] : right
  const label = `  LINE ${lines.length}: `
  const indent = before.map((character) => (character === '\t' ? '\t' : ' ')).join('')
  return `${label}${[...before, ...after].join('').trimEnd()}\n${' '.repeat(label.length)}${indent}^`
}
