// The values that a chain of equalities can pass through.
import { quoteIdent } from '../../postgres/sql/parser'
import type { SourceColumn } from '../catalog/sources'
import type { ValueType } from '../catalog/value-types'

export interface Table {
  readonly key: string
  readonly columns: readonly SourceColumn[]
}

/** For expressions that name no column. */
export const NO_TABLE: Table = { key: '', columns: [] }

/** One entry of a FROM clause. With neither `table` nor `query`, nothing is known of its rows. */
export interface Item {
  readonly table?: Table
  readonly query?: QueryModel
  /** An outer join or a grouping set can make its columns NULL. */
  nullable: boolean
}

/** A value that is computed from one row of one item. */
export interface Term {
  readonly item: Item
  /** Its SQL, with the positions of the item's columns in place of their names. */
  readonly parts: readonly (string | number)[]
  /** The column that it is, but for casts that change no value. */
  readonly column?: number
  /** The term only equals that column, as the merged column of a JOIN USING does. An expression might tell them apart. */
  readonly isAlike?: boolean
}

export interface Output {
  readonly name: string
  readonly term?: Term
  /** The column that it is, perhaps cast or shifted by a constant. Unlike `term`, that may be of an outer join's rows. */
  readonly shifted?: Term
  /** A filter on this column can go before the query: it changes no row that has the wanted value. */
  readonly passes: boolean
}

export interface QueryModel {
  readonly outputs: readonly Output[]
  /** Rows with equal values are grouped, ranked or reduced to one. */
  readonly merges: boolean
  /** The two sides of a set operation. Its outputs then have no terms. */
  readonly branches?: readonly QueryModel[]
}

/** The type of an expression over a table's columns, if that is known. */
export type Describe = (table: Table, sql: string) => ValueType | undefined

export function columnTerm(item: Item, column: number): Term {
  return { item, column, parts: [column] }
}

/** A text that identifies a term among those of its item. */
export function textOf({ column, parts }: Term): string {
  return JSON.stringify(column ?? parts)
}

export function columnsOf({ column, parts }: Term): number[] {
  return column === undefined ? parts.filter((part) => typeof part === 'number') : [column]
}

/** The SQL of a table's term, with bare column names. */
export function sqlOf({ item, column, parts }: Term): string {
  return (column === undefined ? parts : [column])
    .map((part) => (typeof part === 'string' ? part : quoteIdent(item.table!.columns[part]!.name)))
    .join('')
}

/** The SELECTs of a set operation, or else the query itself. */
export function leavesOf(query: QueryModel): QueryModel[] {
  return query.branches?.flatMap(leavesOf) ?? [query]
}

/** Expressions of expressions can double with each view, so a term ends at this many parts. */
const MAX_PARTS = 1000

/** What a term of a subquery is in that query, or in a branch of it. */
export function within(term: Term, { outputs }: QueryModel): Term | undefined {
  if (term.column !== undefined) return outputs[term.column]?.term
  const inner = columnsOf(term).map((position) => outputs[position]?.term)
  const item = inner[0]?.item
  // An outer join can make a column NULL, and an expression of that need not be NULL.
  if (!item || item.nullable || inner.some((one) => one?.item !== item || one.isAlike)) return undefined
  const parts = term.parts.flatMap((part) =>
    typeof part === 'string' ? part : ['(', ...outputs[part]!.term!.parts, ')'],
  )
  return parts.length > MAX_PARTS ? undefined : { item, parts }
}

/** Names the family of a type: the types among which `=` is transitive. A type with no equality has none. */
export function familyOf(type: ValueType | undefined): string | undefined {
  return type?.comparedAs ? type.comparedAs + (type.isLoose ? ` ${type.collation}` : '') : undefined
}

/** The types that a term's values come from: one, or one for each branch beneath. */
export function typesOf(term: Term, describe: Describe): (ValueType | undefined)[] {
  const { table, query } = term.item
  if (table) {
    if (columnsOf(term).some((position) => table.columns[position]!.isVirtual)) return [undefined]
    return [term.column === undefined ? describe(table, sqlOf(term)) : table.columns[term.column]]
  }
  if (!query) return [undefined]
  return leavesOf(query).flatMap((leaf) => {
    const inner = within(term, leaf)
    return inner ? typesOf(inner, describe) : [undefined]
  })
}

/** A term's type, if all its values are surely of one family. */
export function typeOfTerm(term: Term, describe: Describe): ValueType | undefined {
  const [first, ...others] = typesOf(term, describe)
  return familyOf(first) && others.every((other) => familyOf(other) === familyOf(first)) ? first : undefined
}
