// The statements that make and remove a capture. No write may ever fail because of one, so the triggers' function
// names nothing of the user's: it gets a row's columns from a second function, which follows renames, and which takes
// the triggers along when a CASCADE drops it.
import type { LiveCapture } from '../catalog/captures'
import type { SourceColumn } from '../catalog/sources'
import { collated } from '../catalog/value-types'
import { text } from '../sql/literal'
import { identifier, type Name } from '../sql/name'
import type { Need } from './examine'

/** A capture as it is to be. */
export interface Capture {
  readonly log: Name
  readonly table: Name
  readonly need: Need
  readonly owner: string
}

interface Trigger {
  readonly name: string
  readonly event: string
  readonly clause: string
  readonly mode: keyof typeof MODES
}

const MODES = { O: '', R: 'REPLICA ', A: 'ALWAYS ' }

/** The name that a column of the table has in the log. */
export function logColumn({ read }: Need, column: SourceColumn): string {
  return `c${read.indexOf(column) + 1}`
}

/**
 * Statement triggers cost far less for many rows. But they miss what a logical subscriber applies, and what is written
 * through another member of a partition tree.
 */
function triggersOf({ log, need }: Capture): Trigger[] {
  const name = (suffix: string): string => `pgviews_${log.name.slice(-10)}_${suffix}`
  const perStatement = (event: string, tables: string): Trigger => ({
    name: name(event.toLowerCase()),
    event,
    clause: `REFERENCING ${tables} FOR EACH STATEMENT`,
    mode: 'O',
  })
  const [before, after] = ['OLD TABLE AS old_rows', 'NEW TABLE AS new_rows']
  const { isInTree } = need.table
  return [
    { name: name('truncate'), event: 'TRUNCATE', clause: 'FOR EACH STATEMENT', mode: 'A' },
    {
      name: name('row'),
      event: 'INSERT OR UPDATE OR DELETE',
      clause: 'FOR EACH ROW',
      mode: isInTree ? 'A' : 'R',
    },
    ...(isInTree
      ? []
      : [
          perStatement('INSERT', after),
          perStatement('UPDATE', `${before} ${after}`),
          perStatement('DELETE', before),
        ]),
  ]
}

/** What the function does for each operation, given what the old rows and the new are. */
function logging(
  { log, need }: Capture,
  [before, after]: readonly [string, string],
  isStatement: boolean,
): string {
  const logged = need.logged.map((column) => logColumn(need, column))
  const of = (alias: string, columns = logged): string =>
    columns.map((column) => `${alias}.${column}`).join(', ')
  const distinct = need.logged.every(({ isExact }) => isExact) ? 'DISTINCT ' : ''
  const insert = (from: string, once = isStatement): string =>
    logged.length > 0
      ? `INSERT INTO ${log.key} (${logged.join(', ')}) SELECT ${once ? distinct : ''}${of('r')} FROM ${from};`
      : `INSERT INTO ${log.key} (everything) SELECT true FROM ${from} LIMIT 1;`

  // Any way to pair old rows with new ones is right: a pair that is the same cancels out, and any other is logged.
  const numbered = (rows: string): string => `(SELECT row_number() OVER () AS position, r.* FROM ${rows})`
  const pairs = `${numbered(before)} o FULL JOIN ${numbered(after)} n ON o.position = n.position`
  const both =
    logged.length > 0 ? `, LATERAL (VALUES (${of('o')}), (${of('n')})) r (${logged.join(', ')})` : ''
  const read = ['present', ...need.read.map((column) => logColumn(need, column))]
  const differ = need.takesAllUpdates
    ? ''
    : ` WHERE record_image_ne(ROW(${of('o', read)}), ROW(${of('n', read)}))`
  return `IF TG_OP = 'INSERT' THEN ${insert(after)}
    ELSIF TG_OP = 'UPDATE' THEN ${insert(pairs + both + differ, true)}
    ELSIF TG_OP = 'DELETE' THEN ${insert(before)}
    ELSE INSERT INTO ${log.key} (everything) VALUES (true);
    END IF;`
}

/** After its schema was renamed, it finds no log and does nothing. A refresh notices that. */
function codeOf(capture: Capture): string {
  const { key } = capture.log
  return `
BEGIN
  IF to_regclass(${text(key)}) IS NULL THEN NULL;
  ELSIF TG_LEVEL = 'STATEMENT' THEN
    ${logging(capture, [`old_rows t, ${key}(t.*) r`, `new_rows t, ${key}(t.*) r`], true)}
  ELSE
    ${logging(capture, [`${key}(OLD) r`, `${key}(NEW) r`], false)}
  END IF;
  RETURN NULL;
END`
}

/** Gives a part to its owner, and takes away what default privileges gave to others. */
export function makePrivate(
  object: string,
  owner: string,
  defaultGrantees: readonly (string | null)[],
): string[] {
  const others = defaultGrantees.flatMap((role) => (role === null || role === owner ? [] : identifier(role)))
  return [
    `ALTER ${object} OWNER TO ${identifier(owner)}`,
    `REVOKE ALL ON ${object} FROM ${['PUBLIC', ...others].join(', ')}`,
  ]
}

function enable({ table }: Capture, { name, mode }: Trigger): string {
  return `ALTER TABLE ${table.key} ENABLE ${MODES[mode]}TRIGGER ${identifier(name)}`
}

export function createCapture(capture: Capture, defaultGrantees: readonly (string | null)[]): string[] {
  const { log, table, need, owner } = capture
  const typed = (column: SourceColumn): string => `${logColumn(need, column)} ${column.type}`
  const [reader, writer] = [`${log.key}(${table.key})`, `${log.key}()`]
  const values = ['true', ...need.read.map(({ name }) => `($1).${identifier(name)}`)]
  return [
    `CREATE TABLE ${log.key} (${['everything boolean', ...need.logged.map((column) => collated(typed(column), column))].join(', ')})`,
    `ALTER TABLE ${log.key} REPLICA IDENTITY FULL`,
    // Its body is bound when it is created, so it has no use for a search path. One would keep it from being inlined.
    `CREATE FUNCTION ${reader} RETURNS TABLE (${['present boolean', ...need.read.map(typed), 'log regclass'].join(', ')})
  LANGUAGE sql IMMUTABLE BEGIN ATOMIC SELECT ${values.join(', ')}, ${text(log.key)}::regclass; END`,
    // A plan is kept for the session, so it must suit a statement of any size.
    `CREATE FUNCTION ${writer} RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER
  SET search_path = pg_catalog, pg_temp SET jit = off SET enable_hashjoin = off AS ${text(codeOf(capture))}`,
    ...[`TABLE ${log.key}`, `FUNCTION ${reader}`, `FUNCTION ${writer}`].flatMap((part) =>
      makePrivate(part, owner, defaultGrantees),
    ),
    ...(need.table.kind === 'p'
      ? [`GRANT EXECUTE ON FUNCTION ${writer} TO ${identifier(need.table.owner)}`]
      : []),
    ...triggersOf(capture).flatMap((trigger) => [
      `CREATE TRIGGER ${identifier(trigger.name)} AFTER ${trigger.event} ON ${table.key} ${trigger.clause}
  WHEN (${text(reader)}::regprocedure IS NOT NULL) EXECUTE FUNCTION ${writer}`,
      ...(trigger.mode === 'O' ? [] : [enable(capture, trigger)]),
    ]),
  ]
}

/** The CASCADEs take the second function and the triggers. */
export function dropCapture({ key }: Name): string[] {
  return [`DROP FUNCTION IF EXISTS ${key}() CASCADE`, `DROP TABLE IF EXISTS ${key} CASCADE`]
}

/** Whether a capture is just as it would be made for this need, if perhaps not switched on. */
function isMadeFor(live: LiveCapture, capture: Capture): boolean {
  const names = capture.need.read.map(({ name }) => name)
  return (
    live.table?.key === capture.table.key &&
    live.owner === capture.owner &&
    live.code === codeOf(capture) &&
    JSON.stringify(live.read) === JSON.stringify(names) &&
    triggersOf(capture).every(({ name }) => live.triggers.some((one) => one.name === name && !one.isClone))
  )
}

function misfiring(live: LiveCapture, capture: Capture): Trigger[] {
  return triggersOf(capture).filter(({ name, mode }) =>
    live.triggers.some((one) => one.name === name && one.mode !== mode),
  )
}

/** Whether it records every change that this need asks for. */
export function serves(live: LiveCapture, wanted: Omit<Capture, 'log'>): boolean {
  const capture = { ...wanted, log: live }
  return isMadeFor(live, capture) && misfiring(live, capture).length === 0
}

/** `ENABLE TRIGGER ALL` forgets the modes. These give them back, unless a trigger is still disabled on purpose. */
export function restoreModes(live: LiveCapture, wanted: Omit<Capture, 'log'>): string[] {
  const capture = { ...wanted, log: live }
  const isDue = isMadeFor(live, capture) && live.triggers.every(({ mode }) => mode !== 'D')
  return isDue ? misfiring(live, capture).map((trigger) => enable(capture, trigger)) : []
}
