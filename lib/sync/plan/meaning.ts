// Printed SQL that still compiles may bind to something else. The name of a dropped column can become a whole row or a
// function call, and a list of aliases follows the columns' new order. So whatever is made again from its text is checked.
import { type ColumnUse, relationsUsedBy } from '../../postgres/catalog/column-uses'
import { text } from '../../postgres/sql/literal'
import type { Name } from '../../postgres/sql/name'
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

/** How many of these relations have a column of this name: at this position from 1, or anywhere. */
function count(uses: readonly ColumnUse[], name: string, position?: number): number {
  return uses.filter(({ columns }) => (position ? columns[position - 1] === name : columns.includes(name)))
    .length
}

/** The step that follows `made`, and fails unless the new object reads the columns that the original did. */
export function meaningCheck(made: Step, original: Original, successor: Successor): Step[] {
  const { columnUses = [] } = original
  // The relations may have other names by now, so a column has moved if fewer of them have it in its place.
  const placed = knownByPosition(original).map(([name, position]) => {
    return { name, position, there: count(columnUses, name, position), anywhere: count(columnUses, name) }
  })
  const columns = `(${relationsUsedBy(...successor)}) used JOIN pg_attribute a ON a.attrelid = used.relation`
  const identities = columnUses.flatMap(({ oid, read, numbers }) =>
    read.map((name, at) => ({ name, oid, number: numbers[at] })),
  )
  // The second part finds a column that was renamed, and whose name another has taken.
  const unread = `
    WITH old AS (SELECT * FROM json_to_recordset(${text(JSON.stringify(identities))}) old(name name, oid oid, number int2)),
      now AS (SELECT attrelid, attnum, attname, attnum = ANY (numbers) AS is_read FROM ${columns} AND NOT attisdropped)
    (SELECT name FROM old EXCEPT ALL SELECT attname FROM now WHERE is_read)
    UNION ALL SELECT name FROM old JOIN now ON (attrelid, attnum) = (old.oid, number) AND attname <> name`
  const position =
    '(SELECT count(*) FROM pg_attribute WHERE attrelid = a.attrelid AND attnum BETWEEN 1 AND a.attnum AND NOT attisdropped)'
  const moved = `
    SELECT name FROM json_to_recordset(${text(JSON.stringify(placed))}) old(name name, position int, there int, anywhere int)
    WHERE (SELECT count(*) >= anywhere AND count(*) FILTER (WHERE ${position} = old.position) < there FROM ${columns} AND attname = old.name)`
  const refusal = (query: string, message: string): string =>
    `FOR lost IN ${query} LOOP RAISE ${text(message)}, lost USING COLUMN = lost; END LOOP;`
  const refusals = [
    ...(identities.length > 0 ? [refusal(unread, 'its text would no longer mean the column "%"')] : []),
    ...(placed.length > 0 ? [refusal(moved, 'it knows the column "%" by a position that has changed')] : []),
  ]
  const sql = `DO ${text(`DECLARE lost name; BEGIN ${refusals.join('\n')} END`)}`
  return refusals.length > 0 ? [{ node: made.node, restores: made.restores, sql, isInternal: true }] : []
}
