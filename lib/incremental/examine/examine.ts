// Works out what it takes to keep a query's rows up to date: what to log of each table, and how that leads to keys.
import { didYouMean } from '../../errors/did-you-mean'
import type { Reader } from '../../postgres/catalog/reader'
import { type Name, namesOf } from '../../postgres/sql/name'
import type { Bound } from '../analysis/clock'
import { type Input, isSameInput, piecesOf } from '../analysis/inputs'
import { clockRefusal, type Refusal } from '../analysis/refusals'
import { type Chain, firstValues, type Ties } from '../analysis/ties'
import { numbersIn, type SourceColumn } from '../catalog/sources'
import { type Beneath, inPlace, type Locate, readBeneath } from './beneath'
import { type FanOuts, readTies } from './ties'
import { type Untied, untiedAmong } from './untied'

/** What a capture has to record of one table. */
export interface TableNeeds {
  readonly table: Beneath['tables'][number]
  /** The columns that the query reads, in the table's order. */
  readonly read: readonly SourceColumn[]
  /** What of those leads to keys, and so goes into the log. Nothing if the table has no chain. */
  readonly logged: readonly Input[]
  /** The query reads more than a trigger can compare, so every update counts. */
  readonly takesAllUpdates: boolean
}

export interface Examination extends Beneath, Pick<Ties, 'edges' | 'rounded'> {
  readonly columns: readonly SourceColumn[]
  readonly key: readonly SourceColumn[]
  readonly needs: readonly TableNeeds[]
  readonly chains: readonly Chain[]
  readonly untied: readonly Untied[]
  /** The bounds of `edges` and `rounded`, each once. */
  readonly bounds: readonly Bound[]
  readonly fanOuts: FanOuts
}

export interface Subject {
  /** A view that has the query. */
  readonly query: Name
  readonly key: readonly string[]
  readonly owner: string
  readonly locate?: Locate
  readonly fanOuts?: FanOuts
  /** The tables' statistics give the fan-outs that are missing. */
  readonly estimates?: boolean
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
  const inputs: Input[] = []
  for (const piece of leading.flatMap((value) => piecesOf(value, table)))
    if (typeof piece !== 'string' && !inputs.some((input) => isSameInput(input, piece))) inputs.push(piece)
  return {
    table,
    read: used.filter(({ isVirtual }) => !isVirtual),
    logged: used.flatMap((column) => inputs.filter((input) => input.column === column)),
    takesAllUpdates: isWhole || used.some(({ isVirtual }) => isVirtual),
  }
}

/** Examines a query, and changes nothing. The parser must be loaded. If there are refusals, `needs` is empty. */
export async function examine(read: Reader, subject: Subject): Promise<Examination> {
  const { query, owner, locate = inPlace, fanOuts = {}, estimates = false } = subject
  const beneath = await readBeneath(read, query, owner, locate)
  const { views, tables } = beneath
  const { columns } = views[0]!
  const key = subject.key.flatMap((name) => columns.find((column) => column.name === name) ?? [])
  const refusals = [...keyRefusals(subject.key, columns), ...beneath.refusals]
  const ties =
    refusals.length > 0 ? undefined : await readTies(read, beneath, { key, locate, fanOuts, estimates })
  refusals.push(...(ties?.unrounded ?? []).slice(0, 1).map(clockRefusal))
  const found = { ...beneath, columns, key, refusals, fanOuts: ties?.fanOuts ?? {} }
  if (!ties || refusals.length > 0)
    return {
      ...found,
      needs: [],
      chains: [],
      untied: untiedAmong(tables, []),
      edges: [],
      rounded: [],
      bounds: [],
    }

  const { edges, rounded } = ties
  const chains = ties.chains.filter(({ table }) => !ties.untied.has(table.key))
  const bounds = new Map([...edges.map(({ bound }) => bound), ...rounded].map((bound) => [bound.sql, bound]))
  return {
    ...found,
    chains,
    edges,
    rounded,
    bounds: [...bounds.values()],
    needs: tables.map((table) => needOf(table, beneath, chains, locate)),
    untied: untiedAmong(tables, chains),
  }
}
