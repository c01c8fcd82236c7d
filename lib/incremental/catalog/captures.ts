// A capture is a log of one table's changes, with the triggers that write it and their function, which has its name.
import { collationName, jsonList, keyOfName, keyOfOid } from '../../postgres/catalog/fragments'
import { namesPart } from '../../postgres/catalog/parts'
import type { Reader } from '../../postgres/catalog/reader'
import type { Column } from '../../postgres/catalog/shapes'
import { literal } from '../../postgres/sql/literal'
import { fromKey, type Name } from '../../postgres/sql/name'
import { ROW_ID } from '../parts/statements'
import { inheritorsOf } from './sources'

export interface LiveCapture extends Name {
  /** The table whose changes it logs. `null` if its triggers are gone. */
  readonly table: Name | null
  /** The log's owner. `null` if the function has another. */
  readonly owner: string | null
  readonly mayAct: boolean
  /** Its owner may write the log. */
  readonly isOpen: boolean
  /** The log's columns that hold values of the table. */
  readonly columns: readonly Omit<Column, 'name'>[]
  /** The code of the triggers' function. */
  readonly code: string | null
  /** The table's owner may execute the function, which PostgreSQL demands for adding a partition. */
  readonly isUsable: boolean
  /** Its triggers on the table and on its partitions, each with its mode as `pg_trigger.tgenabled` has it. */
  readonly triggers: readonly { readonly name: string; readonly mode: string; readonly isClone: boolean }[]
  readonly oid: string | null
  readonly functionOid: string | null
}

/** The captures in these schemas, or only those with these names, even if half of one is gone. It takes no lock. */
export async function readCaptures(
  read: Reader,
  schemas: Iterable<string>,
  names?: readonly string[],
): Promise<LiveCapture[]> {
  const rows = await read<Omit<LiveCapture, 'table'> & { table: string | null }>(`
    SELECT n.nspname AS schema, found.name, ${keyOfName('n.nspname', 'found.name')} AS key, ${keyOfOid('t.oid')} AS table,
      CASE WHEN log.relowner = coalesce(writer.proowner, log.relowner) THEN pg_get_userbyid(log.relowner) END AS owner,
      pg_has_role(coalesce(log.relowner, writer.proowner), 'USAGE') AS "mayAct",
      ${jsonList(`SELECT format_type(atttypid, -1) AS type, ${collationName('attcollation')} AS collation
        FROM pg_attribute WHERE attrelid = log.oid AND attnum > 1 AND attname <> '${ROW_ID}' ORDER BY attnum`)} AS columns,
      has_table_privilege(log.relowner, log.oid, 'INSERT') AND has_schema_privilege(log.relowner, n.oid, 'USAGE')
        AND NOT (log.relrowsecurity AND log.relforcerowsecurity) AS "isOpen",
      writer.prosrc AS code, t.relkind <> 'p' OR has_function_privilege(t.relowner, writer.oid, 'EXECUTE') AS "isUsable",
      ${jsonList(`SELECT DISTINCT tgname AS name, tgenabled::text AS mode, tgrelid <> t.oid AS "isClone" FROM pg_trigger
        WHERE tgrelid = ANY (ARRAY(${inheritorsOf('ARRAY[t.oid]')})) AND tgfoid = writer.oid`)} AS triggers,
      log.oid, writer.oid AS "functionOid"
    FROM (
      SELECT relnamespace, relname FROM pg_class WHERE ${namesPart('relname', 'log')} AND relkind = 'r'
      UNION SELECT pronamespace, proname FROM pg_proc WHERE ${namesPart('proname', 'log')}
    ) found(namespace, name) JOIN pg_namespace n ON n.oid = found.namespace
      LEFT JOIN pg_class log ON (log.relname, log.relnamespace) = (found.name, n.oid)
      LEFT JOIN pg_proc writer ON (writer.proname, writer.pronamespace, writer.pronargs) = (found.name, n.oid, 0)
      LEFT JOIN pg_class t ON t.oid = (
        SELECT tgrelid FROM pg_depend d JOIN pg_trigger g ON (g.tableoid, g.oid) = (d.classid, d.objid)
        WHERE d.refclassid = writer.tableoid AND d.refobjid = writer.oid AND tgparentid = 0 ORDER BY g.oid LIMIT 1)
    WHERE n.nspname = ANY (${literal([...new Set(schemas)])}::name[])
      ${names ? `AND found.name = ANY (${literal(names)}::name[])` : ''} ORDER BY 3`)
  return rows.map((row) => ({ ...row, table: row.table === null ? null : fromKey(row.table) }))
}

/**
 * The captures whose function is older than the last change to a column that it names, or names one that is gone. The
 * ages of rows that are a billion transactions old say nothing, so such a function counts as older.
 */
export function readStaleCaptures(read: Reader): Promise<Name[]> {
  return read(`
    SELECT n.nspname AS schema, proname AS name, ${keyOfName('n.nspname', 'proname')} AS key
    FROM pg_proc p JOIN pg_namespace n ON n.oid = pronamespace
    WHERE ${namesPart('proname', 'log')} AND pg_has_role(proowner, 'USAGE') AND EXISTS (
      SELECT FROM pg_trigger, regexp_matches(prosrc, 'NEW[.]"((?:[^"]|"")+)"', 'g') named
      WHERE tgfoid = p.oid AND tgparentid = 0 AND NOT EXISTS (
        SELECT FROM pg_attribute a WHERE attrelid = tgrelid AND attname = replace(named[1], '""', '"')
          AND age(p.xmin) BETWEEN -1e9 AND age(a.xmin) - 1))`)
}

/** The schemas that hold any part of any incremental view. It is the one read that a database without them pays for. */
export async function readSchemasWithParts(read: Reader): Promise<string[]> {
  const named = (['rows', 'query', 'log'] as const).map(
    (part) => `SELECT relnamespace FROM pg_class WHERE ${namesPart('relname', part)}`,
  )
  const rows = await read<{ nspname: string }>(`
    SELECT nspname FROM pg_namespace WHERE oid = ANY (ARRAY(
      ${named.join(' UNION ALL ')} UNION ALL SELECT pronamespace FROM pg_proc WHERE ${namesPart('proname', 'log')}))`)
  return rows.map(({ nspname }) => nspname)
}

/** How many changes these logs hold. A role that may not read one gets PostgreSQL's own estimate. */
export async function readPending(read: Reader, captures: readonly LiveCapture[]): Promise<number> {
  let pending = 0
  for (const { key, oid, mayAct } of captures.filter((capture) => capture.oid !== null)) {
    const count = mayAct
      ? `(SELECT count(*) FROM ${key} WHERE everything IS NOT false)`
      : `pg_stat_get_live_tuples(${literal(oid)})`
    pending += (await read<{ count: number }>(`SELECT ${count} AS count`))[0]!.count
  }
  return pending
}
