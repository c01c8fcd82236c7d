// The function that a capture's triggers run. No write may ever fail because of it.
import type { SourceColumn } from '../catalog/sources'
import { text } from '../sql/literal'
import { identifier, type Name } from '../sql/name'
import type { Need } from './examine'

/** The name that a column of the table has in the log. */
export function logColumn({ logged }: Need, column: SourceColumn): string {
  return `c${logged.indexOf(column) + 1}`
}

function readColumn({ read }: Need, column: SourceColumn): string {
  return `r${read.indexOf(column) + 1}`
}

/** What the function does for each operation. `rowsIn` gives the query for the old rows or the new. */
function logging(
  log: Name,
  need: Need,
  rowsIn: (age: 'old' | 'new') => string,
  isStatement: boolean,
): string {
  const { read, logged, takesAllUpdates } = need
  const of = (alias: string, columns = logged): string =>
    columns.map((column) => `${alias}.${readColumn(need, column)}`).join(', ')
  const target = `${log.key} (${logged.map((column) => logColumn(need, column)).join(', ')})`
  const distinct = logged.every(({ isExact }) => isExact) ? 'DISTINCT ' : ''
  const insert = (values: string, from: string, mayRepeat = isStatement): string =>
    logged.length > 0
      ? `INSERT INTO ${target} SELECT ${mayRepeat ? distinct : ''}${values} FROM ${from};`
      : `INSERT INTO ${log.key} (everything) SELECT true FROM ${from} LIMIT 1;`

  // Any way to pair old rows with new ones is right: a pair that is the same cancels out, and any other is logged.
  const numbered = (age: 'old' | 'new'): string =>
    `(SELECT row_number() OVER () AS number, r.* FROM (${rowsIn(age)}) r)`
  const pairs = isStatement
    ? `${numbered('old')} o FULL JOIN ${numbered('new')} n ON o.number = n.number`
    : `(${rowsIn('old')}) o, (${rowsIn('new')}) n`
  const both = logged.length > 0 ? `, LATERAL (VALUES (${of('o')}), (${of('n')})) r` : ''
  const differ = takesAllUpdates ? '' : ` WHERE record_image_ne(ROW(${of('o', read)}), ROW(${of('n', read)}))`
  return `IF TG_OP = 'INSERT' THEN ${insert(of('r'), `(${rowsIn('new')}) r`)}
    ELSIF TG_OP = 'UPDATE' THEN ${insert('r.*', pairs + both + differ, true)}
    ELSE ${insert(of('r'), `(${rowsIn('old')}) r`)}
    END IF;`
}

/**
 * PL/pgSQL finds columns by name, so the function first checks that each is still there, with its type and the log's.
 * If one is not, it logs that anything may have changed. If it cannot write the log at all, as after its schema was
 * renamed, it does nothing, and the signature tells the next refresh. The checks write nothing, and so their block takes
 * no transaction ID.
 *
 * A SQL function on the table's row type would follow renames. But from PostgreSQL 17.12 and 18.7 at the latest, such a
 * function stops every retype of any column, and every new column with a default.
 */
export function triggerCode(log: Name, need: Need): string {
  const select = (row: string): string =>
    `SELECT ${need.read.map((column) => `${row}.${identifier(column.name)} AS ${readColumn(need, column)}`).join(', ')}`
  const checks = [
    "TG_OP <> 'TRUNCATE'",
    ...need.read.map(
      ({ name, declaredType }) => `pg_typeof(NEW.${identifier(name)}) = ${text(declaredType)}::regtype`,
    ),
    // COALESCE gives a domain's base type.
    ...need.logged.map(
      (column) =>
        `pg_typeof(COALESCE(NEW.${identifier(column.name)}, NULL)) = pg_typeof((NULL::${log.key}).${logColumn(need, column)})`,
    ),
  ]
  return `
DECLARE
  log_oid oid;
  is_open boolean;
  fits boolean;
BEGIN
  BEGIN
    log_oid := to_regclass(${text(log.key)});
    is_open := has_table_privilege(log_oid, 'INSERT') AND NOT row_security_active(log_oid);
    fits := ${checks.join('\n      AND ')};
  EXCEPTION WHEN syntax_error_or_access_rule_violation OR invalid_schema_name THEN NULL;
  END;
  IF is_open IS NOT TRUE THEN NULL;
  ELSIF fits IS NOT TRUE THEN INSERT INTO ${log.key} (everything) VALUES (true);
  ELSIF TG_LEVEL = 'STATEMENT' THEN
    ${logging(log, need, (age) => `${select('t')} FROM ${age}_rows t`, true)}
  ELSE
    ${logging(log, need, (age) => select(age.toUpperCase()), false)}
  END IF;
  RETURN NULL;
END`
}
