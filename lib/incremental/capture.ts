// The statements that make and remove a capture. No write may ever fail because of one, and no DDL on its table.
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

/** What the function does for each operation. `rowsIn` gives the query for the old rows or the new. */
function logging(
  { log, need }: Capture,
  rowsIn: (age: 'old' | 'new') => string,
  isStatement: boolean,
): string {
  const [logged, read] = [need.logged, need.read].map((columns) =>
    columns.map((column) => logColumn(need, column)),
  ) as [string[], string[]]
  const of = (alias: string, columns = logged): string =>
    columns.map((column) => `${alias}.${column}`).join(', ')
  const distinct = need.logged.every(({ isExact }) => isExact) ? 'DISTINCT ' : ''
  const insert = (from: string, once = isStatement): string =>
    logged.length > 0
      ? `INSERT INTO ${log.key} (${logged.join(', ')}) SELECT ${once ? distinct : ''}${of('r')} FROM ${from};`
      : `INSERT INTO ${log.key} (everything) SELECT true FROM ${from} LIMIT 1;`

  // Any way to pair old rows with new ones is right: a pair that is the same cancels out, and any other is logged.
  const numbered = (age: 'old' | 'new'): string =>
    `(SELECT row_number() OVER () AS number, r.* FROM (${rowsIn(age)}) r)`
  const pairs = isStatement
    ? `${numbered('old')} o FULL JOIN ${numbered('new')} n ON o.number = n.number`
    : `(${rowsIn('old')}) o, (${rowsIn('new')}) n`
  const both =
    logged.length > 0 ? `, LATERAL (VALUES (${of('o')}), (${of('n')})) r (${logged.join(', ')})` : ''
  const differ = need.takesAllUpdates
    ? ''
    : ` WHERE record_image_ne(ROW(${of('o', read)}), ROW(${of('n', read)}))`
  return `IF TG_OP = 'INSERT' THEN ${insert(`(${rowsIn('new')}) r`)}
    ELSIF TG_OP = 'UPDATE' THEN ${insert(pairs + both + differ, true)}
    ELSE ${insert(`(${rowsIn('old')}) r`)}
    END IF;`
}

/**
 * PL/pgSQL finds columns by name, so the function first checks that each is still there with its type. If one is not,
 * it logs that anything may have changed. The check writes nothing, and so its block takes no transaction ID. If the
 * schema was renamed, there is no log to be found, and the signature tells the next refresh.
 *
 * A SQL function on the table's row type would follow renames. But from PostgreSQL 17.12 and 18.7 at the latest, such a
 * function stops every retype of any column, and every new column with a default.
 */
function codeOf(capture: Capture): string {
  const { log, need } = capture
  const select = (row: string): string =>
    `SELECT ${need.read.map((column) => `${row}.${identifier(column.name)} AS ${logColumn(need, column)}`).join(', ')}`
  const checks = need.read.map(
    ({ name, declaredType }) => `pg_typeof(NEW.${identifier(name)}) = ${text(declaredType)}::regtype`,
  )
  return `
DECLARE
  fits boolean;
BEGIN
  BEGIN
    fits := ${["TG_OP <> 'TRUNCATE'", ...checks].join(' AND ')};
  EXCEPTION WHEN OTHERS THEN
    fits := false;
  END;
  IF to_regclass(${text(log.key)}) IS NULL THEN NULL;
  ELSIF NOT fits THEN INSERT INTO ${log.key} (everything) VALUES (true);
  ELSIF TG_LEVEL = 'STATEMENT' THEN
    ${logging(capture, (age) => `${select('t')} FROM ${age}_rows t`, true)}
  ELSE
    ${logging(capture, (age) => select(age.toUpperCase()), false)}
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

/** Each trigger mentions the log, so that whatever drops the log with CASCADE drops the triggers too. */
export function createCapture(capture: Capture, defaultGrantees: readonly (string | null)[]): string[] {
  const { log, table, need, owner } = capture
  const columns = need.logged.map((column) => collated(`${logColumn(need, column)} ${column.type}`, column))
  return [
    `CREATE TABLE ${log.key} (${['everything boolean', ...columns].join(', ')})`,
    `ALTER TABLE ${log.key} REPLICA IDENTITY FULL`,
    // A plan is kept for the session, so it must suit a statement of any size.
    `CREATE FUNCTION ${log.key}() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER
  SET search_path = pg_catalog, pg_temp SET jit = off SET enable_hashjoin = off AS ${text(codeOf(capture))}`,
    ...[`TABLE ${log.key}`, `FUNCTION ${log.key}()`].flatMap((part) =>
      makePrivate(part, owner, defaultGrantees),
    ),
    ...(need.table.kind === 'p'
      ? [`GRANT EXECUTE ON FUNCTION ${log.key}() TO ${identifier(need.table.owner)}`]
      : []),
    ...triggersOf(capture).flatMap((trigger) => [
      `CREATE TRIGGER ${identifier(trigger.name)} AFTER ${trigger.event} ON ${table.key} ${trigger.clause}
  WHEN (${text(log.key)}::regclass IS NOT NULL) EXECUTE FUNCTION ${log.key}()`,
      ...(trigger.mode === 'O' ? [] : [enable(capture, trigger)]),
    ]),
  ]
}

/** The CASCADE takes the triggers. */
export function dropCapture({ key }: Name): string[] {
  return [`DROP FUNCTION IF EXISTS ${key}() CASCADE`, `DROP TABLE IF EXISTS ${key}`]
}

/** Whether a capture is just as it would be made for this need, if perhaps not switched on. */
function isMadeFor(live: LiveCapture, capture: Capture): boolean {
  const collations = capture.need.logged.map(({ collation }) => collation)
  return (
    live.table?.key === capture.table.key &&
    live.owner === capture.owner &&
    live.code === codeOf(capture) &&
    JSON.stringify(live.collations) === JSON.stringify(collations) &&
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
