// The text of the expressions in a definition that PostgreSQL printed. A parse tree tells only where some of them begin.
import { isDeepStrictEqual } from 'node:util'
import type { ColumnRef, Node, SelectStmt } from 'libpg-query'
import { parse, sliceBytes, SqlTextError, type Token, tokens, tryParsing } from '../../postgres/sql/parser'
import { isLocation, nodesOfType } from '../../postgres/sql/tree'

/** The positions of an expression's first and last token. */
export type Span = readonly [first: number, last: number]

const DEPTH: Readonly<Record<string, number>> = { '(': 1, '[': 1, ')': -1, ']': -1 }
const ENDS_TARGET = [',', 'AS', 'FROM']

/** Whether two parse trees are the same, wherever they stand. */
export function sameTree(one: unknown, other: unknown): boolean {
  const bare = (tree: unknown): unknown =>
    JSON.parse(JSON.stringify(tree ?? null, (key, value: unknown) => (isLocation(key) ? undefined : value)))
  return isDeepStrictEqual(bare(one), bare(other))
}

export function selectOf(node: Node | undefined): SelectStmt {
  return (node as { SelectStmt: SelectStmt }).SelectStmt
}

export class Printed {
  readonly select: SelectStmt
  private readonly bytes: Buffer
  private readonly tokens: readonly Token[]
  private readonly positions: ReadonlyMap<number, number>

  constructor(sql: string) {
    this.select = selectOf(parse(sql)[0]!.stmt)
    this.bytes = Buffer.from(sql)
    this.tokens = tokens(sql)
    this.positions = new Map(this.tokens.map(({ start }, position) => [start, position]))
  }

  /** The span of the select list's expression that begins at this byte. */
  target(location = 0): Span {
    const first = this.positions.get(location)!
    return [first, this.lastWithin(first, 1, ENDS_TARGET)]
  }

  /** The spans of both sides of the operator at this byte. PostgreSQL prints parentheses around the three. */
  operands(location = 0): [Span, Span] {
    const operator = this.positions.get(location)!
    const end = this.tokens[operator]!.text === 'OPERATOR' ? this.lastWithin(operator + 2, 1) + 1 : operator
    return [
      [this.lastWithin(operator - 1, -1), operator - 1],
      [end + 1, this.lastWithin(end + 1, 1)],
    ]
  }

  /** The span of all that stands in the same parentheses as the token at this byte. */
  enclosed(location = 0): Span {
    const position = this.positions.get(location)!
    return [this.lastWithin(position - 1, -1), this.lastWithin(position, 1)]
  }

  /** The span of the one token at this byte. */
  word(location = 0): Span {
    return [this.positions.get(location)!, this.positions.get(location)!]
  }

  /** The span of the call of the function whose name is the token at this byte. */
  call(location = 0): Span {
    const name = this.positions.get(location)!
    return [name, this.lastWithin(name + 2, 1) + 1]
  }

  /** The span of `(value)::type`, given the byte of its `::`, if the type's name is one token. */
  cast(location = 0): Span {
    const colons = this.positions.get(location)!
    return [this.lastWithin(colons - 2, -1) - 1, colons + 1]
  }

  text([first, last]: Span): string {
    return sliceBytes(this.bytes, this.tokens[first]!.start, this.tokens[last]!.end)
  }

  /** The text from the token at position `first` up to the one at `next`, or to the end. */
  between(first: number, next = this.tokens.length): string {
    const [start, end] = [first, next].map((position) => this.tokens[position]?.start ?? this.bytes.length)
    return sliceBytes(this.bytes, start!, end)
  }

  /** An expression's text, cut around the columns in it. Nothing if the span turns out not to be that expression. */
  pieces(expression: Node, [first, last]: Span): (string | ColumnRef)[] | undefined {
    const [start, end] = [this.tokens[first]?.start, this.tokens[last]?.end]
    if (start === undefined || end === undefined || !this.isAt(expression, start, end)) return undefined
    const columns = nodesOfType<ColumnRef>(expression, 'ColumnRef').sort((a, b) => a.location! - b.location!)
    let done = start
    const pieces = columns.flatMap((column) => {
      const before = sliceBytes(this.bytes, done, column.location)
      done = this.tokens[this.positions.get(column.location!)! + 2 * (column.fields!.length - 1)]!.end
      return [before, column]
    })
    return [...pieces, sliceBytes(this.bytes, done, end)]
  }

  private isAt(expression: Node, start: number, end: number): boolean {
    const sql = `SELECT ${sliceBytes(this.bytes, start, end)}`
    const select = tryParsing(() => selectOf(parse(sql)[0]!.stmt))
    return (
      !(select instanceof SqlTextError) && sameTree(select.targetList, [{ ResTarget: { val: expression } }])
    )
  }

  /** Goes from a token up to the parenthesis that encloses it, or up to one of `stops`. */
  private lastWithin(from: number, step: 1 | -1, stops: readonly string[] = []): number {
    let position = from
    for (let depth = 0; position >= 0 && position < this.tokens.length; position += step) {
      const { text } = this.tokens[position]!
      if (depth === 0 && stops.includes(text)) break
      depth += step * (DEPTH[text] ?? 0)
      if (depth < 0) break
    }
    return position - step
  }
}
