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
import type { SavedState } from '../parts/state'
import type { PartNames } from '../parts/statements'
import { keysQuery } from './keys'
import { type Recipe, RECIPE_VERSION } from './recipe'

/** An incremental view's query and captures, as they are in the database. */
export interface Inspection extends Examination {
  readonly captures: readonly LiveCapture[]
  /** The sound captures, by the key of the table whose changes they log. */
  readonly logs: ReadonlyMap<string, LiveCapture>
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
  const examination = await examine(read, { query, key: state.key, owner })
  const captures = await readCaptures(read, [query.schema], state.logs)
  const wanted = examination.needs.map((need) => ({ need, table: need.table, owner }))
  const logs = wanted.flatMap((one) =>
    captures.flatMap((live) => (serves(live, one) ? [[one.table.key, live] as const] : [])),
  )
  const repairs = wanted
    .map((one) => ({ table: one.table, statements: captures.flatMap((live) => repairsFor(live, one) ?? []) }))
    .filter(({ statements }) => statements.length > 0)
  return { ...examination, captures, logs: new Map(logs), repairs }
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

function doubtAbout({ refusals: [refusal], needs, logs }: Inspection): string | undefined {
  if (refusal) return `its query now ${refusal.problem}`
  const unwatched = needs.find(({ table }) => !logs.has(table.key))
  return (
    unwatched && `its triggers on ${displayKey(unwatched.table.label)} are missing, disabled or out of date`
  )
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

  const { columns, key, captures, logs, untied } = inspection
  const doubt = doubtAbout(inspection)
  const wholly = [...logs].filter(([logged]) =>
    untied.some(({ table, slowsAll }) => slowsAll || table === logged),
  )
  const recipe = {
    version: RECIPE_VERSION,
    basis,
    signature: held ? signature : { facts: '', paths: '' },
    columns: namesOf(columns),
    key,
    logs: captures.flatMap((capture) => (capture.oid === null ? [] : capture.key)),
    doubt,
    byKey: doubt ? undefined : { ...keysQuery(inspection, logs), untied: wholly.map(([, log]) => log.key) },
  }
  return { recipe, inspection }
}
