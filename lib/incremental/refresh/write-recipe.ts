import { isDeepStrictEqual } from 'node:util'
import type { Reader } from '../../postgres/catalog/reader'
import { readRelationsStartingWith } from '../../postgres/catalog/relations'
import { displayKey, type Name, namesOf } from '../../postgres/sql/name'
import { loadParser } from '../../postgres/sql/parser'
import { type LiveCapture, readCaptures } from '../catalog/captures'
import { type Basis, readSignature } from '../catalog/signature'
import { numbersIn, readTypesWithin } from '../catalog/sources'
import { type Examination, examine } from '../examine/examine'
import { repairsFor, serves } from '../parts/capture'
import { holdsBounds, presentValue } from '../parts/clock-log'
import type { SavedState } from '../parts/state'
import type { PartNames } from '../parts/statements'
import { movedEverything } from './bounds'
import { keysQuery, patternsOf } from './keys'
import { ANALYSIS, type Recipe, RECIPE_VERSION } from './recipe'

/** An incremental view's query and captures, as they are in the database. */
export interface Inspection extends Examination {
  readonly captures: readonly LiveCapture[]
  /** The sound captures, by the key of the table whose changes they log. */
  readonly logs: ReadonlyMap<string, LiveCapture>
  /** The log of the bounds' values, if it is sound. */
  readonly clock: LiveCapture | undefined
  /** For each table whose capture can be mended, the statements that do it. */
  readonly repairs: readonly { readonly table: Name; readonly statements: readonly string[] }[]
}

export async function inspect(
  read: Reader,
  { query }: PartNames,
  state: SavedState,
  owner: string,
): Promise<Inspection> {
  await loadParser()
  const examination = await examine(read, { query, key: state.key, owner, fanOuts: state.fanOuts })
  const captures = await readCaptures(read, [query.schema], state.logs)
  const wanted = examination.needs.map((need) => ({ need, table: need.table, owner }))
  const logs = wanted.flatMap((one) =>
    captures.flatMap((live) => (serves(live, one) ? [[one.table.key, live] as const] : [])),
  )
  const repairs = wanted
    .map((one) => ({ table: one.table, statements: captures.flatMap((live) => repairsFor(live, one) ?? []) }))
    .filter(({ statements }) => statements.length > 0)
  const { bounds } = examination
  const clock = captures.find(
    (live) => live.name === state.clock && bounds.length > 0 && holdsBounds(live, { bounds, owner }),
  )
  return { ...examination, captures, logs: new Map(logs), clock, repairs }
}

async function basisOf(
  read: Reader,
  { rows }: PartNames,
  { views, tables, needs, callees, captures }: Inspection,
): Promise<Basis> {
  const columns = needs.map(({ table, read: used, takesAllUpdates }) => [
    table.oid,
    takesAllUpdates ? null : (used.length > 0 ? used : table.columns.slice(0, 1)).map(({ number }) => number),
  ])
  return {
    sources: [...views, ...tables].map(({ oid }) => oid),
    columns: Object.fromEntries(columns),
    rows: (await readRelationsStartingWith(read, rows.name)).find(({ key }) => key === rows.key)!.oid,
    logs: captures.flatMap(({ oid }) => oid ?? []),
    functions: [
      ...callees.flatMap(({ oid, isBuiltIn }) => (isBuiltIn ? [] : oid)),
      ...captures.flatMap(({ functionOid }) => functionOid ?? []),
    ],
    bindsLate: callees.some(({ name, code }) => code !== null || /(^|_)ts(_|vector|query)/.test(name)),
    types: await readTypesWithin(
      read,
      numbersIn(views, 'vartype|consttype|resulttype|funcresulttype|row_typeid'),
    ),
  }
}

/** Why the logs cannot be trusted, if so. */
export function doubtAbout({
  refusals: [refusal],
  needs,
  logs,
  bounds,
  clock,
}: Inspection): string | undefined {
  if (refusal) return `its query now ${refusal.problem}`
  if (bounds.length > 0 && !clock) return 'its log of the clock is missing or out of date'
  const unwatched = needs.find(({ table }) => !logs.has(table.key))
  return (
    unwatched && `its triggers on ${displayKey(unwatched.table.label)} are missing, disabled or out of date`
  )
}

function byKeyOf(inspection: Inspection): Recipe['byKey'] {
  const { logs, clock, bounds, untied } = inspection
  const slowsAll = untied.some(({ lacks }) => lacks.some((lack) => lack.slowsAll))
  const isUntied = (key: string): boolean => slowsAll || untied.some(({ table }) => table === key)
  return {
    sql: keysQuery(inspection, logs, clock),
    patterns: patternsOf(inspection),
    untied: [...logs].flatMap(([table, log]) => (isUntied(table) ? log.key : [])),
    movedAll: clock && movedEverything(inspection, { log: clock, bounds }, isUntied),
  }
}

/** Works out a recipe. Call it before the rows are read, so that whatever changes later shows in the signature. */
export async function writeRecipe(
  read: Reader,
  parts: PartNames,
  state: SavedState,
  owner: string,
): Promise<{ recipe: Recipe; inspection: Inspection }> {
  const inspection = await inspect(read, parts, state, owner)
  const basis = await basisOf(read, parts, inspection)
  const signature = await readSignature(read, basis)
  // A change between the inspection and the signature would pass unseen, so the inspection is repeated.
  const held = isDeepStrictEqual(inspection, await inspect(read, parts, state, owner))

  const { columns, key, captures, bounds, clock } = inspection
  const doubt = doubtAbout(inspection)
  const recipe = {
    version: bounds.length > 0 ? RECIPE_VERSION.withClock : RECIPE_VERSION.timeless,
    analysis: ANALYSIS,
    basis,
    signature: held ? signature : { facts: '', paths: '' },
    columns: namesOf(columns),
    key,
    logs: captures.flatMap((capture) => (capture.oid === null || capture === clock ? [] : capture.key)),
    clock: clock && { log: clock.key, values: bounds.map(presentValue) },
    doubt,
    wayOut: inspection.refusals[0]?.nextStep,
    byKey: doubt ? undefined : byKeyOf(inspection),
  }
  return { recipe, inspection }
}
