// Printed SQL that still compiles may bind to something else. The name of a dropped column can become a whole row or a
// function call, and a list of aliases follows the columns' new order. So whatever is made again from its text is checked.
import type { Alias, RangeFunction, RangeVar, TypeCast } from 'libpg-query'
import { type ColumnUse, relationsUsedBy } from '../../postgres/catalog/column-uses'
import { literal, text } from '../../postgres/sql/literal'
import { type Name, qualified } from '../../postgres/sql/name'
import { nameParts, parse, SqlTextError, tryParsing } from '../../postgres/sql/parser'
import { nodesOfType } from '../../postgres/sql/tree'
import { quoteLaterKeywords } from '../../postgres/sql/words'
import type { Step } from './step'

/** A view, a function or a policy before it is made again. */
export interface Original {
  /** A statement with its text. */
  readonly sql: string
  /** Absent in what an earlier release saved. */
  readonly columnUses?: readonly ColumnUse[]
  /** The key of a relation whose rows it returns, column by column. */
  readonly returns?: string | null
}

/** The catalog of the new object, and a query for its OID there. */
export type Successor = readonly [catalog: string, query: string]

export function queryOfView({ key }: Name): Successor {
  return [
    'pg_rewrite',
    `SELECT oid FROM pg_rewrite WHERE ev_class = ${text(key)}::regclass AND ev_type = '1'`,
  ]
}

/** The columns that the text knows by their positions, as pairs of a name and a position from 1. */
function knownByPosition({ sql, columnUses = [], returns }: Original): [string, number][] {
  const parsed = tryParsing(() => parse(quoteLaterKeywords(sql)))
  const tree = parsed instanceof SqlTextError ? [] : parsed
  const count = (alias?: Alias): number => alias?.colnames?.length ?? 0
  const aliased = nodesOfType<RangeVar>(tree, 'RangeVar').flatMap(({ schemaname, relname, alias }) =>
    count(alias) > 0 ? qualified({ schema: schemaname, name: relname! }) : [],
  )
  // PostgreSQL prints all the columns of a function in FROM, so their number tells which row type it may return.
  const widths = nodesOfType<RangeFunction>(tree, 'RangeFunction').map(
    ({ alias, ordinality }) => count(alias) - Number(ordinality ?? 0),
  )
  const built = nodesOfType<TypeCast>(tree, 'TypeCast').flatMap(({ arg, typeName }) => {
    const [schema, name] = nameParts(typeName?.names)
    return arg && 'RowExpr' in arg && name ? qualified({ schema, name }) : []
  })
  return columnUses.flatMap(({ relation, columns, read }) => {
    const isWhole = relation === returns || built.includes(relation)
    const isAliased = aliased.includes(relation) || widths.includes(columns.length)
    return columns.flatMap((name, index): [string, number][] =>
      isWhole || (isAliased && read.includes(name)) ? [[name, index + 1]] : [],
    )
  })
}

/** The step that follows `made`, and fails unless the new object reads the columns that the original did. */
export function meaningCheck(made: Step, original: Original, successor: Successor): Step[] {
  const names = (original.columnUses ?? []).flatMap(({ read }) => read)
  const placed = knownByPosition(original)
  const columns = `(${relationsUsedBy(...successor)}) used JOIN pg_attribute a ON a.attrelid = used.relation`
  const unread = `SELECT unnest(${literal(names)}::name[]) EXCEPT ALL SELECT attname FROM ${columns} AND attnum = ANY (numbers)`
  const moved = `
    SELECT attname FROM ${columns}, json_array_elements(${text(JSON.stringify(placed))}) pair WHERE pair ->> 0 = attname
    GROUP BY attname, pair ->> 1 HAVING NOT bool_or((pair ->> 1)::int =
      (SELECT count(*) FROM pg_attribute WHERE attrelid = a.attrelid AND attnum BETWEEN 1 AND a.attnum AND NOT attisdropped))`
  const refusal = (query: string, message: string): string =>
    `FOR lost IN ${query} LOOP RAISE ${text(message)}, lost USING COLUMN = lost; END LOOP;`
  const refusals = [
    ...(names.length > 0 ? [refusal(unread, 'its text would no longer mean the column "%"')] : []),
    ...(placed.length > 0 ? [refusal(moved, 'it knows the column "%" by a position that has changed')] : []),
  ]
  const sql = `DO ${text(`DECLARE lost name; BEGIN ${refusals.join('\n')} END`)}`
  return refusals.length > 0 ? [{ node: made.node, restores: made.restores, sql, isInternal: true }] : []
}
