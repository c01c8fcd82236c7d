// Runs the analysis, and answers what it asks about the database.
import type { Reader } from '../../postgres/catalog/reader'
import { parse } from '../../postgres/sql/parser'
import { type RowsPerValue, tiesOf } from '../analysis/chains'
import { readsClock } from '../analysis/expressions'
import type { Schema } from '../analysis/model'
import { NO_TABLE, type Table } from '../analysis/terms'
import type { Ties } from '../analysis/ties'
import type { SourceColumn } from '../catalog/sources'
import { readStatistics, rowsSharing } from '../catalog/statistics'
import { readTypesOf, type TypeQuestion, type ValueType } from '../catalog/value-types'
import type { Beneath, Locate } from './beneath'

/**
 * How many rows share the values that a chain looks up, by table and values. They decide among chains, and so what the
 * triggers log. That must not change with each `ANALYZE`, so a view keeps those of its first sync.
 */
export type FanOuts = Readonly<Record<string, number>>

export interface Question {
  readonly key: readonly SourceColumn[]
  readonly locate: Locate
  readonly fanOuts: FanOuts
  /** The tables' statistics give the fan-outs that are missing. */
  readonly estimates: boolean
}

/** What holds for a query that is too large to analyse: any change, and any tick of the clock, may change every row. */
function noTies({ views, tables }: Beneath, { describe }: Schema): Ties {
  const type = views.some(({ definition }) => readsClock(parse(definition!))) && describe(NO_TABLE, 'now()')
  const rounded = type ? [{ sql: 'now()', type }] : []
  return { chains: [], untied: new Set(tables.map(({ key }) => key)), edges: [], rounded, unrounded: [] }
}

/** The analysis asks for the types of expressions as it meets them, and runs again once they have been read. */
export async function readTies(
  read: Reader,
  beneath: Beneath,
  question: Question,
): Promise<Ties & { readonly fanOuts: FanOuts }> {
  const { views, tables, callees } = beneath
  const relations = new Map<string, Table | { definition: string }>([
    ...views.map(({ key, definition }) => [key, { definition: definition! }] as const),
    ...tables.map(({ key, columns }) => [key, { key, columns }] as const),
  ])
  const [types, asked] = [new Map<string, ValueType>(), new Map<string, TypeQuestion>()]
  const schema: Schema = {
    spansRows: new Set(callees.flatMap((callee) => (callee.spansRows ? callee.name : []))),
    hasLaxCast: callees.some(({ isLaxCast }) => isLaxCast),
    relation: (name) => relations.get(question.locate(name).key)!,
    describe({ key, columns }, expression) {
      if (!types.has(key + expression)) asked.set(key + expression, { expression, columns })
      return types.get(key + expression)
    },
  }

  const oids = tables.map(({ oid }) => oid)
  const statistics = question.estimates ? await readStatistics(read, oids) : []
  const fanOuts: Record<string, number> = {}
  const rowsPerValue: RowsPerValue = ({ key }, values) => {
    const { oid, label } = tables.find((table) => table.key === key)!
    const [id, known] = [
      `${label} (${values.map(({ sql }) => sql).join(', ')})`,
      statistics.find((one) => one.oid === oid),
    ]
    const columns = values.flatMap(({ column }) => column ?? [])
    return (fanOuts[id] ??= question.fanOuts[id] ?? (known ? rowsSharing(columns, known) : 1))
  }

  const key = question.key.map((type) => ({ column: views[0]!.columns.indexOf(type), type }))
  for (let isTooLarge = false; ; asked.clear()) {
    const ties: Ties | undefined = isTooLarge
      ? undefined
      : tiesOf(views[0]!.definition!, key, schema, rowsPerValue)
    isTooLarge = !ties
    if (isTooLarge) asked.clear()
    const found = ties ?? noTies(beneath, schema)
    if (asked.size === 0) return { ...found, fanOuts }
    const answers = await readTypesOf(read, [...asked.values()])
    for (const [position, id] of [...asked.keys()].entries()) types.set(id, answers[position]!)
  }
}
