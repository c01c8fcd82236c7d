// The statements that make and remove a capture, which is a table's log with its triggers. It blocks no DDL on the table.
import { isDeepStrictEqual } from 'node:util'
import { collated } from '../../postgres/catalog/shapes'
import { text } from '../../postgres/sql/literal'
import { identifier, type Name } from '../../postgres/sql/name'
import type { LiveCapture } from '../catalog/captures'
import type { ValueType } from '../catalog/value-types'
import type { TableNeeds } from '../examine/examine'
import { identifyRows, makePrivate } from './statements'
import { logColumn, triggerCode } from './trigger-code'

/** A capture as it is to be. */
export interface Capture {
  readonly log: Name
  readonly table: Name
  readonly need: TableNeeds
  readonly owner: string
}

interface Trigger {
  readonly name: string
  readonly event: string
  readonly clause: string
  readonly mode: keyof typeof MODES
}

const MODES = { O: '', R: 'REPLICA ', A: 'ALWAYS ' }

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

function enable({ table }: Capture, { name, mode }: Trigger): string {
  return `ALTER TABLE ${table.key} ENABLE ${MODES[mode]}TRIGGER ${identifier(name)}`
}

/** The triggers' function. PL/pgSQL keeps its plans for the session, so the settings make them suit any number of rows. */
function functionOf({ log, need }: Capture): string {
  return `FUNCTION ${log.key}() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER
  SET search_path = pg_catalog, pg_temp SET jit = off SET enable_hashjoin = off AS ${text(triggerCode(log, need))}`
}

export function createCapture(capture: Capture, defaultGrantees: readonly (string | null)[]): string[] {
  const { log, table, need, owner } = capture
  const columns = need.logged.map((input) =>
    collated(`${logColumn(need, input)} ${input.type.type}`, input.type),
  )
  return [
    `CREATE TABLE ${log.key} (${['everything boolean', ...columns].join(', ')})`,
    identifyRows(
      log,
      need.logged.map(({ type }) => type),
    ),
    `CREATE ${functionOf(capture)}`,
    ...[`TABLE ${log.key}`, `FUNCTION ${log.key}()`].flatMap((part) =>
      makePrivate(part, owner, defaultGrantees),
    ),
    ...(need.table.kind === 'p'
      ? [`GRANT EXECUTE ON FUNCTION ${log.key}() TO ${identifier(need.table.owner)}`]
      : []),
    ...triggersOf(capture).flatMap((trigger) => [
      `CREATE TRIGGER ${identifier(trigger.name)} AFTER ${trigger.event} ON ${table.key} ${trigger.clause}
  EXECUTE FUNCTION ${log.key}()`,
      ...(trigger.mode === 'O' ? [] : [enable(capture, trigger)]),
    ]),
  ]
}

/** Makes every session compile the function anew. One that met a column of another type would go on logging "everything". */
export function resetCapture({ key }: Name): string {
  return `ALTER FUNCTION ${key}() SET jit = off`
}

/** Drops a capture. The CASCADE on its function takes the triggers. */
export function dropCapture({ key }: Name): string[] {
  return [`DROP FUNCTION IF EXISTS ${key}() CASCADE`, `DROP TABLE IF EXISTS ${key}`]
}

/** Whether a log is this owner's to write, and has a column of each of these types. */
export function canLog(live: LiveCapture, owner: string, types: readonly ValueType[]): boolean {
  const columns = types.map(({ type, collation }) => ({ type, collation }))
  return live.owner === owner && live.isOpen && isDeepStrictEqual(live.columns, columns)
}

/**
 * What it takes for a capture to record every change that a need asks for: new code after a column was renamed, and the
 * modes that `ENABLE TRIGGER ALL` forgets. Nothing if that is not enough, or a trigger is still disabled on purpose.
 */
export function repairsFor(live: LiveCapture, wanted: Omit<Capture, 'log'>): string[] | undefined {
  const capture = { ...wanted, log: live }
  const { table, owner, need } = wanted
  const types = need.logged.map(({ type }) => type)
  if (live.table?.key !== table.key || !canLog(live, owner, types)) return undefined
  const triggers = triggersOf(capture)
  const isWhole =
    live.triggers.every(({ mode }) => mode !== 'D') &&
    triggers.every(({ name }) => live.triggers.some((one) => one.name === name && !one.isClone))
  if (!isWhole) return undefined
  const misfiring = triggers.filter(({ name, mode }) =>
    live.triggers.some((one) => one.name === name && one.mode !== mode),
  )
  return [
    ...(live.code === triggerCode(live, need) ? [] : [`CREATE OR REPLACE ${functionOf(capture)}`]),
    ...misfiring.map((trigger) => enable(capture, trigger)),
  ]
}

export function serves(live: LiveCapture, wanted: Omit<Capture, 'log'>): boolean {
  return repairsFor(live, wanted)?.length === 0
}
