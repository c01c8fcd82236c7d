// Printed SQL that still compiles may bind to something else. The name of a dropped column can become a whole row or a
// function call, and a list of aliases follows the columns' new order. So whatever is made again from its text is checked.
import { type ColumnUse, relationsUsedBy } from '../../postgres/catalog/column-uses'
import { text } from '../../postgres/sql/literal'
import { fromKey, type Name, qualified } from '../../postgres/sql/name'
import type { Redirection } from '../../postgres/sql/redirect'
import { knownByPosition, type Original } from './positions'
import type { Step } from './step'

/** The catalog of the new object, and a query for its OID there. */
export type Successor = readonly [catalog: string, query: string]

export function queryOfView({ key }: Name): Successor {
  return [
    'pg_rewrite',
    `SELECT oid FROM pg_rewrite WHERE ev_class = ${text(key)}::regclass AND ev_type = '1'`,
  ]
}

function recordSet(rows: readonly object[], columns: string): string {
  return `json_to_recordset(${text(JSON.stringify(rows))}) old(${columns})`
}

/** A step that fails with a message if the query before it finds a column. */
function refusing(made: Step, refusals: readonly (readonly [query: string, message: string])[]): Step {
  const loops = refusals.map(
    ([query, message]) =>
      `FOR lost IN ${query} LOOP RAISE ${text(message)}, lost USING COLUMN = lost; END LOOP;`,
  )
  const sql = `DO ${text(`DECLARE lost name; BEGIN ${loops.join('\n')} END`)}`
  return { node: made.node, restores: made.restores, sql, isInternal: true }
}

function columnsRead(uses: readonly ColumnUse[]): string {
  const rows = uses.flatMap(({ oid, read, numbers }) =>
    read.map((name, at) => ({ name, oid, number: numbers[at] })),
  )
  return recordSet(rows, 'name name, oid oid, number int2')
}

/**
 * The step that follows `made`, and fails unless the new object reads the columns that the original did. `redirection`
 * leads to the relations that it reads in place of the original's.
 */
export function meaningCheck(
  made: Step,
  original: Original,
  successor: Successor,
  redirection?: Redirection,
): Step[] {
  const { columnUses = [] } = original
  const placed = knownByPosition(original).map((column) => ({
    ...column,
    relation: qualified(redirection?.(fromKey(column.relation)) ?? fromKey(column.relation)),
  }))
  if (placed.length === 0 && columnUses.every(({ read }) => read.length === 0)) return []
  const now = `now AS (
    SELECT attrelid, attnum, attname, attnum = ANY (numbers) AS is_read, rank() OVER (PARTITION BY attrelid ORDER BY attnum)
    FROM (${relationsUsedBy(...successor)}) used JOIN pg_attribute ON attrelid = used.relation AND attnum > 0 AND NOT attisdropped)`
  // The second part finds a column that was renamed, and whose name another has taken.
  const unread = `
    WITH old AS (SELECT * FROM ${columnsRead(columnUses)}), ${now}
    (SELECT name FROM old EXCEPT ALL SELECT attname FROM now WHERE is_read)
    UNION ALL SELECT name FROM old JOIN now ON (attrelid, attnum) = (old.oid, number) AND attname <> name`
  // A relation is known by its name or its OID. If it has lost both, any relation with the column may be the one.
  const moved = `
    WITH ${now} SELECT name FROM ${recordSet(placed, 'relation text, oid oid, name name, position int')}
      JOIN now ON attname = name AND rank <> old.position,
      LATERAL (SELECT array_agg(attrelid) AS meant FROM now WHERE attrelid IN (old.oid, to_regclass(relation))) known
    WHERE meant IS NULL OR attrelid = ANY (meant)`
  const isMoved = [moved, 'it knows the column "%" by a position that has changed'] as const
  return [
    refusing(made, [
      [unread, 'its text would no longer mean the column "%"'],
      ...(placed.length > 0 ? [isMoved] : []),
    ]),
  ]
}

/**
 * A step that fails if a column that was read is gone. It explains why `made` failed: PostgreSQL may have taken the
 * column's name for a row or a function, and then speaks of something else.
 */
export function droppedColumnCheck(made: Step, uses: readonly ColumnUse[]): Step {
  const gone = `SELECT name FROM ${columnsRead(uses)} JOIN pg_attribute ON (attrelid, attnum) = (old.oid, number) AND attisdropped
    WHERE NOT EXISTS (SELECT FROM pg_attribute WHERE (attrelid, attname) = (old.oid, name))`
  return refusing(made, [[gone, 'column "%" does not exist']])
}
