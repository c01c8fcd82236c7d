import type { IndexElem, IndexStmt, Node } from 'libpg-query'
import type { Index } from '../postgres/catalog/shapes'
import { parse, sliceBytes, tokens } from '../postgres/sql/parser'
import { quoteLaterKeywords } from '../postgres/sql/words'

/** An index in the parts that a class declares. */
export interface IndexParts extends Index {
  readonly using: string
  readonly on: string
  readonly include: readonly string[]
  /** The columns of its key, if that is a list of columns and nothing else. */
  readonly columns?: readonly string[]
}

function elementsOf(nodes: readonly Node[] = []): IndexElem[] {
  return nodes.flatMap((node) => ('IndexElem' in node ? node.IndexElem : []))
}

/** The text in the first pair of parentheses. */
function keyListOf(body: string): string {
  const all = tokens(body)
  let depth = 0
  const end = all.find(({ text }) => (text === '(' ? ++depth : text === ')' ? --depth : 1) === 0)!
  return sliceBytes(body, all.find(({ text }) => text === '(')!.end, end.start)
}

/** Takes an index apart. Nothing if it has a clause that no class can declare: `WITH` or `NULLS NOT DISTINCT`. */
function partsOf(index: Index): IndexParts | undefined {
  const body = quoteLaterKeywords(index.body)
  const { IndexStmt: statement } = parse(`CREATE INDEX ON view ${body}`)[0]!.stmt as { IndexStmt: IndexStmt }
  if (statement.options || statement.nulls_not_distinct) return undefined
  const on = keyListOf(body)
  const names = elementsOf(statement.indexParams).flatMap(({ name }) => name ?? [])
  const isPlain = names.length === statement.indexParams!.length && tokens(on).length === 2 * names.length - 1
  return {
    ...index,
    body,
    where: index.where && quoteLaterKeywords(index.where),
    using: statement.accessMethod!,
    on,
    include: elementsOf(statement.indexIncludingParams).map(({ name }) => name!),
    columns: isPlain && new Set(names).size === names.length ? names : undefined,
  }
}

/** Those of a view's indexes that a class can declare. */
export function declarableIndexes(indexes: readonly Index[]): IndexParts[] {
  return indexes.flatMap((index) => (index.valid && index.name.trim() && partsOf(index)) || [])
}
