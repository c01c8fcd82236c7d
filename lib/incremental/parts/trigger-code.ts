// The function that a capture's triggers run. No write may ever fail because of it.
import { text } from '../../postgres/sql/literal'
import { identifier, type Name } from '../../postgres/sql/name'
import { type Input, isSameInput } from '../analysis/inputs'
import type { TableNeeds } from '../examine/examine'

type Level = 'STATEMENT' | 'ROW'

/** The name that a value of the table has in the log. */
export function logColumn({ logged }: TableNeeds, input: Input): string {
  return `c${logged.findIndex((one) => isSameInput(one, input)) + 1}`
}

/** For each operation, the statement that logs it. */
function logging(log: Name, need: TableNeeds, level: Level): [operation: string, sql: string][] {
  const { read, logged, takesAllUpdates } = need
  const of = (alias: string): string =>
    logged.map(({ column, path }) => `${alias}.r${read.indexOf(column)}${path}`).join(', ')
  const image = (alias: string): string =>
    `ROW(${read.map((_, position) => `${alias}.r${position}`).join(', ')})`
  const rows = (age: 'old' | 'new'): string => {
    const row = level === 'ROW' ? age.toUpperCase() : 't'
    const values = read.map(({ name }, position) => `${row}.${identifier(name)} AS r${position}`)
    return `(SELECT ${values.join(', ')}${level === 'ROW' ? '' : ` FROM ${age}_rows t`})`
  }
  const insert = (values: string, from: string): string =>
    logged.length > 0
      ? `INSERT INTO ${log.key} (${logged.map((input) => logColumn(need, input)).join(', ')}) SELECT ${values} FROM ${from}`
      : `INSERT INTO ${log.key} (everything) SELECT true FROM ${from} LIMIT 1`

  // Any way to pair old rows with new ones is right: a pair that is the same cancels out, and any other is logged.
  const numbered = (age: 'old' | 'new'): string =>
    `(SELECT row_number() OVER () AS number, r.* FROM ${rows(age)} r)`
  const pairs =
    level === 'ROW'
      ? `${rows('old')} o, ${rows('new')} n`
      : `${numbered('old')} o FULL JOIN ${numbered('new')} n ON o.number = n.number`
  const both = logged.length > 0 ? `, LATERAL (VALUES (${of('o')}), (${of('n')})) r` : ''
  const differ = takesAllUpdates ? '' : ` WHERE record_image_ne(${image('o')}, ${image('n')})`
  // DISTINCT keeps the log of a mass update small. It would be a third of what a single insert pays.
  const distinct = logged.every(({ type }) => type.isExact) ? 'DISTINCT ' : ''
  return [
    ['INSERT', insert(of('r'), `${rows('new')} r`)],
    ['UPDATE', insert(`${distinct}r.*`, pairs + both + differ)],
    ['DELETE', insert((level === 'ROW' ? '' : distinct) + of('r'), `${rows('old')} r`)],
  ]
}

/**
 * PL/pgSQL finds columns by name, so the function first checks that each is still there, with its type and the log's.
 * If one is not, it logs that anything may have changed, as it does for `TRUNCATE`. If it cannot write the log at all,
 * as after its schema was renamed, it does nothing, and the signature tells the next refresh. The checks write nothing,
 * and so their blocks take no transaction ID.
 *
 * A SQL function on the table's row type would follow renames. But from PostgreSQL 17.12 and 18.7 at the latest, such a
 * function stops every retype of any column, and every new column with a default.
 */
export function triggerCode(log: Name, need: TableNeeds): string {
  const oid = `${text(log.key)}::regclass`
  const isOpen = `has_table_privilege(${oid}, 'INSERT') AND NOT row_security_active(${oid})`
  const checks = [
    isOpen,
    ...need.read.map(
      ({ name, declaredType }) => `pg_typeof(NEW.${identifier(name)}) = ${text(declaredType)}::regtype`,
    ),
    // COALESCE gives a domain's base type.
    ...need.logged.map(
      (input) =>
        `pg_typeof(COALESCE(NEW.${identifier(input.column.name)}${input.path}, NULL)) = pg_typeof((NULL::${log.key}).${logColumn(need, input)})`,
    ),
  ]
  const tried = (assignment: string): string =>
    `BEGIN ${assignment};\n  EXCEPTION WHEN syntax_error_or_access_rule_violation OR invalid_schema_name THEN NULL; END;`
  const branches = (['STATEMENT', 'ROW'] as const).flatMap((level) =>
    logging(log, need, level).map(([operation, sql]) => `IF operation = '${level}${operation}' THEN ${sql};`),
  )
  return `
DECLARE
  operation text;
  is_open boolean;
BEGIN
  ${tried(`operation := CASE WHEN ${checks.join('\n    AND ')} THEN TG_LEVEL || TG_OP END`)}
  ${branches.join('\n  ELS')}
  ELSE
    ${tried(`is_open := ${isOpen}`)}
    IF is_open THEN INSERT INTO ${log.key} (everything) VALUES (true); END IF;
  END IF;
  RETURN NULL;
END`
}
