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
 * PL/pgSQL finds columns by name, so the function first checks that each is still there with its type. If one is not,
 * it logs that anything may have changed. The check writes nothing, and so its block takes no transaction ID. If the
 * schema was renamed, there is no log to be found, and the signature tells the next refresh.
 *
 * A SQL function on the table's row type would follow renames. But from PostgreSQL 17.12 and 18.7 at the latest, such a
 * function stops every retype of any column, and every new column with a default.
 */
export function triggerCode(log: Name, need: Need): string {
  const select = (row: string): string =>
    `SELECT ${need.read.map((column) => `${row}.${identifier(column.name)} AS ${readColumn(need, column)}`).join(', ')}`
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
    ${logging(log, need, (age) => `${select('t')} FROM ${age}_rows t`, true)}
  ELSE
    ${logging(log, need, (age) => select(age.toUpperCase()), false)}
  END IF;
  RETURN NULL;
END`
}
