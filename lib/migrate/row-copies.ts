import { randomBytes } from 'node:crypto'
import { dropUnusedFeeds, STAND_IN_PREFIX } from '../apply/feeds'
import { tryGroups } from '../apply/run-steps'
import type { Session } from '../apply/session'
import { trialName } from '../apply/trials'
import { readRelationsStartingWith, readViewsNamed } from '../catalog/relations'
import type { Column } from '../catalog/shapes'
import type { Snapshot } from '../catalog/snapshots'
import { aroundQuery, createIndex } from '../plan/statements'
import { bareSubject } from '../plan/subject'
import { parseOptions } from '../plan/view-options'
import { text } from '../sql/literal'
import { display, displayKey, identifier, type Name, named } from '../sql/name'
import type { Ledger } from './ledger'
import { asText, collationOf } from './placeholder'

export function isCopy({ name }: Name): boolean {
  return name.startsWith(STAND_IN_PREFIX)
}

/** A stored row would stop its table from changing, and its view from being made anew. */
function withoutRowTypes({ columns, holdsRowsOf }: Snapshot): Column[] {
  const rowTypes = holdsRowsOf.map((key) => displayKey(key).replaceAll('"', ''))
  return asText(columns, ({ type }) => rowTypes.includes(type.replace(/"|\[\]$/g, '')))
}

/**
 * Copies a materialized view, with its rows and those of its indexes that fit, to one that depends on nothing.
 * `columns` may give other types, to which the values go by way of text. Gives the copy's OID, or nothing if it
 * cannot be made; its view is then filled inside the transaction.
 */
export async function copyRows(
  session: Session,
  view: Snapshot,
  columns: readonly Column[] = withoutRowTypes(view),
): Promise<string | undefined> {
  const copy = named(view.schema, STAND_IN_PREFIX + randomBytes(6).toString('hex'))
  const values = columns.map(({ name, type }, position) =>
    type === view.columns[position]!.type ? identifier(name) : `${identifier(name)}::text::${type}`,
  )
  const layout = columns.map((column) => `${identifier(column.name)} ${column.type}${collationOf(column)}`)
  const refusal =
    'This view is a stand-in that a migration left, with no query. Run a sync of pgviews-typeorm.'
  const feed = `FUNCTION ${copy.key}() RETURNS SETOF record STABLE`
  const statements = [
    `CREATE ${feed} LANGUAGE sql AS ${text(`SELECT ${values.join(', ')} FROM ${view.key}`)}`,
    aroundQuery(copy, { ...view, options: parseOptions(view.options), columns: [] }).join(
      `SELECT * FROM ${copy.key}() AS old(${layout.join(', ')})`,
    ),
    `REFRESH MATERIALIZED VIEW ${copy.key}`,
    `CREATE OR REPLACE ${feed} LANGUAGE plpgsql AS ${text(`BEGIN RAISE object_not_in_prerequisite_state USING MESSAGE = ${text(refusal)}; END`)}`,
  ]
  const indexes = view.indexes
    .filter(({ valid }) => valid)
    .map((index) => [createIndex(copy, { ...index, name: trialName(copy.schema).name })])
  const attempt = (groups: string[][]): Promise<Map<number, unknown>> =>
    tryGroups(
      session,
      new Map(groups.map((group) => group.map((sql) => ({ subject: bareSubject(view), sql }))).entries()),
    )

  session.announce(`copying the rows of ${display(view)}`)
  if ((await attempt([statements])).size > 0) return undefined
  await attempt([...indexes, [`ANALYZE ${copy.key}`]])
  return (await readViewsNamed(session.readPlain, [copy])).get(copy.key)!.oid
}

/** Drops the copies that no entry of the ledger names; without one, all that have not become stand-ins. */
export async function dropUnusedCopies(session: Session, ledger?: Ledger): Promise<void> {
  const used = new Set(ledger?.entries.map(({ copy }) => copy))
  const copies = await readRelationsStartingWith(session.readPlain, STAND_IN_PREFIX)
  const unused = copies.filter(({ oid, isView }) => isView && !used.has(oid)).map(({ key }) => key)
  if (unused.length > 0) await session.execute(`DROP MATERIALIZED VIEW ${unused.join(', ')}`)
  await dropUnusedFeeds(session)
}
