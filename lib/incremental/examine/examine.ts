// Works out what it takes to keep a query's rows up to date: what to log of each table, and how that leads to keys.
import { didYouMean } from '../../errors/did-you-mean'
import type { Reader } from '../../postgres/catalog/reader'
import { displayKey, type Name, namesOf } from '../../postgres/sql/name'
import { quoteIdent } from '../../postgres/sql/parser'
import { type Chain, firstValues, type Ties, tiesOf, type Value } from '../analysis/chains'
import type { Refusal } from '../analysis/refusals'
import type { Table } from '../analysis/terms'
import { numbersIn, type SourceColumn, type SourceRelation } from '../catalog/sources'
import { readTypeOf, type ValueType } from '../catalog/value-types'
import { type Beneath, inPlace, type Locate, readBeneath } from './beneath'

/** What a capture has to record of one table. */
export interface TableNeeds {
  readonly table: Beneath['tables'][number]
  /** The columns that the query reads, in the table's order. */
  readonly read: readonly SourceColumn[]
  /** The columns among those that lead to keys, and so go into the log. None if the table is untied. */
  readonly logged: readonly SourceColumn[]
  /** The query reads more than a trigger can compare, so every update counts. */
  readonly takesAllUpdates: boolean
}

/** A table whose changes recompute everything. */
export interface Untied {
  readonly table: string
  /** The key to show to people: the table's own, or for the rows of an incremental view, that view's. */
  readonly label: string
  /** The index that would tie the table, in words. */
  readonly lacks?: string
  /** Without that index no key can be recomputed quickly, whichever table changes. */
  readonly slowsAll?: boolean
}

export interface Examination extends Beneath {
  readonly columns: readonly SourceColumn[]
  readonly key: readonly SourceColumn[]
  readonly needs: readonly TableNeeds[]
  readonly chains: readonly Chain[]
  readonly untied: readonly Untied[]
}

export interface Subject {
  /** A view that has the query. */
  readonly query: Name
  readonly key: readonly string[]
  readonly owner: string
  readonly locate?: Locate
}

function keyRefusals(key: readonly string[], columns: readonly SourceColumn[]): Refusal[] {
  return key.flatMap((name) => {
    const column = columns.find((one) => one.name === name)
    if (column?.comparedAs) return []
    const names = namesOf(columns)
    return column
      ? {
          problem: `gives the key column "${name}" the type ${column.type}, which has no order`,
          nextStep: 'Cast it, or choose another key.',
        }
      : {
          problem: `does not return the key column "${name}"`,
          nextStep: didYouMean(name, names, 'Select it, or choose another key.'),
        }
  })
}

/** Runs the analysis. It asks for the types of expressions as it meets them, and runs again once they have been read. */
async function readTies(
  read: Reader,
  beneath: Beneath,
  key: readonly SourceColumn[],
  locate: Locate,
): Promise<Ties | undefined> {
  const { views, tables, callees } = beneath
  const relations = new Map<string, Table | { definition: string }>([
    ...views.map(({ key, definition }) => [key, { definition: definition! }] as const),
    ...tables.map(({ key, columns }) => [key, { key, columns }] as const),
  ])
  const spansRows = new Set(callees.flatMap((callee) => (callee.spansRows ? callee.name : [])))
  const keyColumns = key.map((type) => ({ column: views[0]!.columns.indexOf(type), type }))
  const types = new Map<string, ValueType>()
  for (;;) {
    const asked = new Map<string, [string, Table]>()
    const ties = tiesOf(views[0]!.definition!, keyColumns, {
      spansRows,
      relation: (name) => relations.get(locate(name).key)!,
      describe(table, sql) {
        if (!types.has(table.key + sql)) asked.set(table.key + sql, [sql, table])
        return types.get(table.key + sql)
      },
    })
    if (asked.size === 0) return ties
    for (const [id, [sql, { columns }]] of asked) types.set(id, await readTypeOf(read, sql, columns))
  }
}

function needOf(
  table: TableNeeds['table'],
  { views }: Beneath,
  chains: readonly Chain[],
  locate: Locate,
): TableNeeds {
  const numbers = views.flatMap(({ columnsRead }) =>
    columnsRead.flatMap(({ key, number }) => (locate(key).key === table.key ? number : [])),
  )
  // PostgreSQL records no columns for a whole row, be it a table's or that of a join with an alias.
  const wholeRows = numbersIn(views, 'varattno 0 :vartype')
  const hasJoinAlias = views.some(({ tree }) => /:alias \{[^}]*\} :rtindex /.test(tree!))
  const isWhole =
    !table.isIncremental && (wholeRows.includes(table.rowType) || (wholeRows.length > 0 && hasJoinAlias))
  const used = table.columns.filter(({ number }) => table.isIncremental || numbers.includes(number))
  const leading = chains.flatMap((chain) => (chain.table.key === table.key ? firstValues(chain) : []))
  return {
    table,
    read: used.filter(({ isVirtual }) => !isVirtual),
    logged: used.filter(({ name }) => leading.some(({ columns }) => columns.includes(name))),
    takesAllUpdates: isWhole || used.some(({ isVirtual }) => isVirtual),
  }
}

/** The index that a table lacks to find its rows by any of these values. */
function lackedIndex(table: SourceRelation, values: readonly Value[]): string | undefined {
  const bare = (sql: string): string => sql.replace(/[()\s]/g, '')
  const wanted = values.map(({ sql }) => bare(sql))
  if (table.indexed.every((firsts) => firsts.some((first) => wanted.includes(bare(first))))) return undefined
  const isColumn = ({ sql, columns }: Value): boolean => sql === quoteIdent(columns[0]!)
  const index = `${displayKey(table.label)} (${values.map((value) => (isColumn(value) ? value.sql : `(${value.sql})`)).join(', ')})`
  const isZoned = (name: string): boolean =>
    table.columns.some((one) => one.name === name && one.type === 'timestamp with time zone')
  return values.some((value) => !isColumn(value) && value.columns.some(isZoned))
    ? `${index}, for which the expression must name its time zone, as in date_trunc('day', at, 'UTC')`
    : index
}

/** The tables with no chain, or no index for it. A chain is walked from the log to the keys, and from a key to its rows. */
function untiedAmong(tables: readonly SourceRelation[], { chains, untied }: Ties): Untied[] {
  const sourceOf = ({ table }: Chain): SourceRelation => tables.find(({ key }) => key === table.key)!
  const towardsKey = ({ next }: Chain): string | undefined => {
    const sought = next?.on.map(([, other]) => other)
    return next && (lackedIndex(sourceOf(next.chain), sought!) ?? towardsKey(next.chain))
  }
  return tables.flatMap((table) => {
    const own = chains.filter((chain) => chain.table.key === table.key)
    const fromKey = own.map((chain) => lackedIndex(table, firstValues(chain))).find(Boolean)
    const lacks = untied.has(table.key) ? undefined : (fromKey ?? own.map(towardsKey).find(Boolean))
    if (!untied.has(table.key) && !lacks) return []
    return { table: table.key, label: table.label, lacks, slowsAll: fromKey !== undefined }
  })
}

/** Examines a query, and changes nothing. The parser must be loaded. If there are refusals, `needs` is empty. */
export async function examine(read: Reader, subject: Subject): Promise<Examination> {
  const { query, owner, locate = inPlace } = subject
  const beneath = await readBeneath(read, query, owner, locate)
  const { views, tables } = beneath
  const { columns } = views[0]!
  const key = subject.key.flatMap((name) => columns.find((column) => column.name === name) ?? [])
  const refusals = [...keyRefusals(subject.key, columns), ...beneath.refusals]
  const found = { ...beneath, columns, key, refusals }
  if (refusals.length > 0) {
    const untied = tables.map(({ key: table, label }) => ({ table, label }))
    return { ...found, needs: [], chains: [], untied }
  }

  const proven = await readTies(read, beneath, key, locate)
  const isTied = (table: string): boolean =>
    proven !== undefined &&
    !proven.untied.has(table) &&
    proven.chains.some((chain) => chain.table.key === table)
  const chains = (proven?.chains ?? []).filter(({ table }) => isTied(table.key))
  const untied = new Set(tables.flatMap((table) => (isTied(table.key) ? [] : table.key)))
  return {
    ...found,
    chains,
    needs: tables.map((table) => needOf(table, beneath, chains, locate)),
    untied: untiedAmong(tables, { chains: proven?.chains ?? [], untied }),
  }
}

/** Says for people which changes recompute everything. */
export function describeUntied(untied: readonly Untied[]): string[] {
  return untied.map(({ label, lacks, slowsAll }) => {
    if (!lacks) return `${displayKey(label)} is untied, so a change to it recomputes everything`
    return `${slowsAll ? 'any change' : `a change to ${displayKey(label)}`} recomputes everything until there is an index on ${lacks}`
  })
}
