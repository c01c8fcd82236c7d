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
}

/**
 * A query for what some objects depend on: each `relation`, with the `numbers` of the columns that they read.
 * `objects` is a query for their OIDs in `catalog`.
 */
export function relationsUsedBy(catalog: string, objects: string): string {
  return `SELECT CASE refclassid WHEN 'pg_class'::regclass THEN refobjid
      ELSE (SELECT typrelid FROM pg_type WHERE oid = refobjid) END AS relation, array_agg(refobjsubid) AS numbers
    FROM pg_depend WHERE classid = '${catalog}'::regclass AND objid = ANY (ARRAY(${objects})) AND deptype = 'n'
      AND refclassid IN ('pg_class'::regclass, 'pg_type'::regclass) GROUP BY 1`
}

/** SQL for an object's list of `ColumnUse`. */
export function columnUsesOf(catalog: string, object: string): string {
  const names = (condition: string): string =>
    `ARRAY(SELECT attname FROM pg_attribute WHERE attrelid = used.relation AND ${condition} ORDER BY attnum)`
  return jsonList(`
    SELECT ${keyOfOid('used.relation')} AS relation, used.relation AS oid, ${names('attnum > 0 AND NOT attisdropped')} AS columns,
      ${names('attnum = ANY (numbers)')} AS read,
      ARRAY(SELECT DISTINCT unnest(array_remove(numbers, 0)) ORDER BY 1) AS numbers
    FROM (${relationsUsedBy(catalog, `SELECT ${object}`)}) used WHERE used.relation <> 0 ORDER BY 1`)
}
