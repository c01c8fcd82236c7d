/** The line of `sql` that holds the character at `position`, with a marker beneath it. */
export function excerpt(sql: string, position: number): string {
  const before = [...sql].slice(0, position).join('').split('\n')
  const line = sql.split('\n')[before.length - 1]!
  const label = `  LINE ${before.length}: `
  const indent = [...before.at(-1)!].map((character) => (character === '\t' ? '\t' : ' ')).join('')
  return `${label}${line.trimEnd()}\n${' '.repeat(label.length)}${indent}^`
}
