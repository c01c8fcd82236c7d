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

/**
 * A query for what some objects depend on: each `relation`, with the `numbers` of the columns that they read.
 * `objects` is a query for their OIDs in `catalog`.
 */
export function relationsUsedBy(catalog: string, objects: string): string {
  return `SELECT CASE refclassid WHEN 'pg_class'::regclass THEN refobjid
      ELSE (SELECT max(typrelid) FROM pg_type WHERE oid IN (refobjid, (SELECT typelem FROM pg_type WHERE oid = refobjid))) END AS relation, array_agg(refobjsubid) AS numbers
    FROM pg_depend WHERE classid = '${catalog}'::regclass AND objid = ANY (ARRAY(${objects})) AND deptype = 'n'
      AND refclassid IN ('pg_class'::regclass, 'pg_type'::regclass) GROUP BY 1`
}

/**
 * Finds the type of each function in FROM. Rarer expressions there store it in other places. Those, and domains over
 * rows, are taken to return any relation's rows.
 */
const FUNCTION_TYPE = ':funcexpr [{](?:[^{}]*:(?:funcresult|var|const|coalesce)?type (\\d+) )?'

/** SQL for an object's list of `ColumnUse`. Only its stored parse trees tell the type of an expression. */
export function columnUsesOf(catalog: string, object: string): string {
  const names = (condition: string): string =>
    `ARRAY(SELECT attname FROM pg_attribute WHERE attrelid = used.relation AND ${condition} ORDER BY attnum)`
  const types = (pattern: string): string =>
    `ARRAY(SELECT (regexp_matches(stored::text, ${text(pattern)}, 'g'))[1]::oid FROM ${catalog} stored WHERE stored.oid = ${object})`
  return jsonList(`
    SELECT ${keyOfOid('used.relation')} AS relation, used.relation AS oid, ${names('attnum > 0 AND NOT attisdropped')} AS columns,
      ${names('attnum = ANY (numbers)')} AS read,
      ARRAY(SELECT DISTINCT unnest(array_remove(numbers, 0)) ORDER BY 1) AS numbers,
      EXISTS (SELECT FROM unnest(${types(FUNCTION_TYPE)}) returned (oid) LEFT JOIN pg_type USING (oid)
        WHERE oid IS NULL OR oid = row_type.oid OR (typtype = 'd' AND typcategory = 'C')) AS "isReturned",
      ARRAY[row_type.oid, row_type.typarray] && ${types(':(?:row_typeid|consttype(?=[^}]*:constisnull false)) (\\d+) ')} AS "isBuilt"
    FROM (${relationsUsedBy(catalog, `SELECT ${object}`)}) used
      LEFT JOIN pg_type row_type ON row_type.oid = (SELECT reltype FROM pg_class WHERE oid = used.relation)
    WHERE used.relation <> 0 ORDER BY 1`)
}
