import { text } from '../sql/literal'
import { jsonList, keyOfOid } from './fragments'

/** A table, a view or a composite type that a view, a function or a policy depends on. */
export interface ColumnUse {
  readonly relation: string
  readonly oid: string
  /** The names of all its columns in order, and of those that are read. */
  readonly columns: readonly string[]
  readonly read: readonly string[]
  /** The numbers of those that are read, which survive a rename. */
  readonly numbers: readonly number[]
  /** A function in FROM returns its rows. PostgreSQL prints such a function with a list of aliases. */
  readonly isReturned: boolean
  /** A row of it is put together, by `ROW(…)` or in a literal. */
  readonly isBuilt: boolean
}

/** Finds the type of each function in FROM, or NULL for the rarer expressions there, which store it in other places. */
const FUNCTION_TYPE = ':funcexpr [{](?:[^{}]*:(?:funcresult|var|const|coalesce)?type (\\d+) )?'

/** SQL for an array of the types that a pattern finds. Only stored parse trees tell the type of an expression. */
function typesIn(catalog: string, objects: string, pattern: string): string {
  return `ARRAY(SELECT (regexp_matches(stored::text, ${text(pattern)}, 'g'))[1]::oid
    FROM ${catalog} stored WHERE stored.oid = ANY (ARRAY(${objects})))`
}

/**
 * A query for what some objects depend on: each `relation`, with the `numbers` of the columns that they read.
 * `objects` is a query for their OIDs in `catalog`. PostgreSQL 14 does not record which columns of a function in FROM
 * are read, so there all of them count.
 */
export function relationsUsedBy(catalog: string, objects: string): string {
  return `SELECT relation, array_agg(number) AS numbers FROM (
      SELECT CASE refclassid WHEN 'pg_class'::regclass THEN refobjid
        ELSE (SELECT max(typrelid) FROM pg_type WHERE oid IN (refobjid, (SELECT typelem FROM pg_type WHERE oid = refobjid))) END, refobjsubid
      FROM pg_depend WHERE classid = '${catalog}'::regclass AND objid = ANY (ARRAY(${objects})) AND deptype = 'n'
        AND refclassid IN ('pg_class'::regclass, 'pg_type'::regclass)
      UNION ALL SELECT attrelid, attnum FROM pg_type JOIN pg_attribute ON attrelid = typrelid AND attnum > 0 AND NOT attisdropped
      WHERE current_setting('server_version_num')::int < 150000 AND pg_type.oid = ANY (${typesIn(catalog, objects, FUNCTION_TYPE)})
    ) uses (relation, number) GROUP BY 1`
}

/** SQL for an object's list of `ColumnUse`. */
export function columnUsesOf(catalog: string, object: string): string {
  const names = (condition: string): string =>
    `ARRAY(SELECT attname FROM pg_attribute WHERE attrelid = used.relation AND ${condition} ORDER BY attnum)`
  const types = (pattern: string): string => typesIn(catalog, `SELECT ${object}`, pattern)
  // Where a function's type is not found, it may be that of any expression. A domain over rows may be over any relation.
  const returned = `(SELECT CASE WHEN array_position(found, NULL) IS NULL THEN found ELSE ${types('type (\\d+) ')} END
    FROM (SELECT ${types(FUNCTION_TYPE)} AS found) functions)::oid[]`
  return jsonList(`
    SELECT ${keyOfOid('used.relation')} AS relation, used.relation AS oid, ${names('attnum > 0 AND NOT attisdropped')} AS columns,
      ${names('attnum = ANY (numbers)')} AS read,
      ARRAY(SELECT DISTINCT unnest(array_remove(numbers, 0)) ORDER BY 1) AS numbers,
      EXISTS (SELECT FROM pg_type WHERE oid = ANY (${returned})
        AND (oid = row_type.oid OR (typtype = 'd' AND typcategory = 'C'))) AS "isReturned",
      ARRAY[row_type.oid, row_type.typarray] && ${types(':(?:row_typeid|consttype(?=[^}]*:constisnull false)) (\\d+) ')} AS "isBuilt"
    FROM (${relationsUsedBy(catalog, `SELECT ${object}`)}) used
      LEFT JOIN pg_type row_type ON row_type.oid = (SELECT reltype FROM pg_class WHERE oid = used.relation)
    WHERE used.relation <> 0 ORDER BY 1`)
}
