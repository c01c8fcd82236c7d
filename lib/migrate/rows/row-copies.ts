// A declared materialized view that has to be made anew leaves a copy of its rows, to serve as its stand-in.
import { randomBytes } from 'node:crypto'
import type { DatabaseError } from 'pg'
import { readRelationsStartingWith, type Relation } from '../../postgres/catalog/relations'
import { collated, type Column, readShapes, type Shape } from '../../postgres/catalog/shapes'
import type { Snapshot } from '../../postgres/catalog/snapshots'
import { text } from '../../postgres/sql/literal'
import { display, displayKey, identifier, type Name, named } from '../../postgres/sql/name'
import { wordOf, wordsIn } from '../../postgres/sql/words'
import { dropUnusedFeeds, STAND_IN_PREFIX } from '../../sync/apply/feeds'
import { trialName } from '../../sync/compare/trials'
import { succeeds, tryGroups } from '../../sync/operation/run-steps'
import type { ViewSession } from '../../sync/operation/view-session'
import { aroundQuery, createIndex } from '../../sync/plan/statements'
import { stepsOf } from '../../sync/plan/step'
import { bareNode } from '../../sync/plan/view-node'
import { parseOptions } from '../../sync/plan/view-options'
import type { MigrationContext } from '../state'
import { asText, hasUserType } from '../views/placeholder'
import type { Entry } from '../views/states'

/** A copy is a materialized view that depends on nothing, or after `hideCopy`, a temporary table. */
export type Copy = Relation & Shape

type RowSource = Name & Shape & { readonly options?: readonly string[] }

export function isCopy({ name }: Name): boolean {
  return name.startsWith(STAND_IN_PREFIX)
}

function newName(schema: string): Name {
  return named(schema, STAND_IN_PREFIX + randomBytes(6).toString('hex'))
}

/** All copies, by OID. */
export async function readCopies(session: ViewSession): Promise<Map<string, Copy>> {
  const found = await readRelationsStartingWith(session.readPlain, STAND_IN_PREFIX)
  const shapes = await readShapes(session.read, found, false)
  return new Map(found.map((copy) => [copy.oid, { ...copy, ...shapes.get(copy.key)! }]))
}

async function oidOf(session: ViewSession, { name }: Name): Promise<string> {
  return (await readRelationsStartingWith(session.readPlain, name))[0]!.oid
}

/** Makes the function that a copy reads give the rows of `source`. Values go to another type by way of text. */
export function defineFeed(
  copy: Name,
  columns: readonly Column[],
  source: string,
  given: readonly Column[],
): string {
  const values = columns.map(({ name, type }) =>
    given.some((other) => other.name === name && other.type === type)
      ? identifier(name)
      : `${identifier(name)}::text::${type}`,
  )
  const body = `SELECT ${values.join(', ')} FROM ${source}`
  return `CREATE OR REPLACE FUNCTION ${copy.key}() RETURNS SETOF record STABLE LANGUAGE sql AS ${text(body)}`
}

function closeFeed(copy: Name): string {
  const refusal =
    'This view is a stand-in that a migration left, with no query. Run a sync of pgviews-typeorm.'
  const body = `BEGIN RAISE object_not_in_prerequisite_state USING MESSAGE = ${text(refusal)}; END`
  return `CREATE OR REPLACE FUNCTION ${copy.key}() RETURNS SETOF record STABLE LANGUAGE plpgsql AS ${text(body)}`
}

/** Copies rows and the indexes that fit. Gives the copy's OID, or nothing if it cannot be made. */
export async function copyRows(
  session: ViewSession,
  source: RowSource,
  columns = source.columns,
  schema = source.schema,
): Promise<string | undefined> {
  const copy = newName(schema)
  const { options, tablespace, indexes } = source
  const layout = columns.map((column) => collated(`${identifier(column.name)} ${column.type}`, column))
  const clauses = { materialized: true, options: parseOptions(options), tablespace }
  const made = await succeeds(session, [
    defineFeed(copy, columns, source.key, source.columns),
    aroundQuery(copy, clauses).join(`SELECT * FROM ${copy.key}() AS old(${layout.join(', ')})`),
    `REFRESH MATERIALIZED VIEW ${copy.key}`,
    closeFeed(copy),
  ])
  if (!made) return undefined

  const node = bareNode(copy)
  const creations = indexes
    .filter(({ valid }) => valid)
    .map((index) => createIndex(copy, { ...index, name: trialName(schema).name }))
  const steps = stepsOf(node, [...creations, `ANALYZE ${copy.key}`])
  await tryGroups(session, new Map(steps.map((step) => [step, [step]])))
  return oidOf(session, copy)
}

/**
 * Copies a view's rows. A column of a table's row type is copied as text, or it would stop that table from changing. So
 * are all user-defined types once the migration has renamed one of them: TypeORM does that to each enum that it replaces.
 */
export function copyView(
  { session, replacements }: MigrationContext,
  view: Snapshot,
): Promise<string | undefined> {
  const isAmong =
    (keys: readonly string[]) =>
    ({ type }: Column): boolean =>
      keys.some((key) => displayKey(key).replaceAll('"', '') === type.replace(/"|\[\]$/g, ''))
  const chosen = view.columns.some(isAmong(replacements.renamedKeys))
    ? hasUserType
    : isAmong(view.holdsRowsOf)
  session.announce(`copying the rows of ${display(view)}`)
  return copyRows(session, view, asText(view.columns, chosen))
}

/** Turns a copy into a temporary table, which pg_matviews does not list. Without the TEMP right, the copy is lost. */
export async function hideCopy(session: ViewSession, copy: Copy): Promise<string | undefined> {
  if (!copy.isView) return copy.oid
  const hidden = newName('pg_temp')
  const made = await succeeds(session, [
    `CREATE TEMPORARY TABLE ${hidden.key} ON COMMIT DROP AS TABLE ${copy.key}`,
  ])
  return made ? oidOf(session, hidden) : undefined
}

/** Replaces a copy that stops a statement. Each time it gives up more: the blamed type, all types, indexes, itself. */
export async function loosenCopy(
  session: ViewSession,
  copy: Copy,
  { message, detail = '' }: DatabaseError,
): Promise<string | undefined> {
  const words = wordsIn([message, detail])
  const typed = copy.columns.filter(hasUserType)
  const blamed = typed.filter(
    ({ name, type }) => words.has(wordOf(name)) || words.has(wordOf(type.split('.').at(-1)!)),
  )
  const schema = copy.isView ? copy.schema : session.defaultSchema
  if (typed.length === 0)
    return copy.indexes.length > 0 ? copyRows(session, { ...copy, indexes: [] }) : undefined
  const columns = asText(copy.columns, (column) => (blamed.length > 0 ? blamed : typed).includes(column))
  return copyRows(session, copy, columns, schema)
}

/** Drops the copies that none of `holders` has, and that have not become stand-ins. */
export async function dropUnusedCopies(session: ViewSession, holders: readonly Entry[]): Promise<void> {
  for (const { oid, key, isView } of await readRelationsStartingWith(session.readPlain, STAND_IN_PREFIX)) {
    if (!holders.some(({ copy }) => copy === oid))
      await session.execute(`DROP ${isView ? 'MATERIALIZED VIEW' : 'TABLE'} ${key}`)
  }
  await dropUnusedFeeds(session)
}

/** Puts what `replace` makes of each copy in its place, for the views of the ledger and for `candidates`. */
export async function replaceCopies(
  { session, ledger }: MigrationContext,
  candidates: Map<string, Entry>,
  replace: (copy: Copy) => Promise<string | undefined>,
): Promise<void> {
  const holders = (): Entry[] => [...ledger.all(), ...candidates.values()]
  for (const old of (await readCopies(session)).values()) {
    if (!holders().some(({ copy }) => copy === old.oid)) continue
    const copy = await replace(old)
    ledger.replaceCopy(old.oid, copy)
    for (const [key, view] of candidates) if (view.copy === old.oid) candidates.set(key, { ...view, copy })
  }
  await dropUnusedCopies(session, holders())
}
