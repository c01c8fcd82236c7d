// Finds the columns that a view, a function or a policy knows by their positions, and not by their names.
import type { Alias, InsertStmt, JoinExpr, Node, RangeVar, ResTarget, SelectStmt } from 'libpg-query'
import type { ColumnUse } from '../../postgres/catalog/column-uses'
import { fromKey, qualified } from '../../postgres/sql/name'
import { parse, SqlTextError, tryParsing } from '../../postgres/sql/parser'
import { withoutComments } from '../../postgres/sql/script'
import { nodesOfType } from '../../postgres/sql/tree'
import { quoteLaterKeywords } from '../../postgres/sql/words'

/** A view, a function or a policy before it is made again. */
export interface Original {
  /** A statement with its text. */
  readonly sql: string
  /** Absent in what an earlier release saved. */
  readonly columnUses?: readonly ColumnUse[]
  /** For a function: the key of the relation whose rows it returns, and its body if that is a string. */
  readonly returns?: string | null
  readonly body?: string
}

function statementsOf(sql: string): Node[] {
  const parsed = tryParsing(() => parse(quoteLaterKeywords(sql)))
  return parsed instanceof SqlTextError ? [] : parsed.map(({ stmt }) => stmt!)
}

function sourcesIn(tree: unknown): RangeVar[] {
  return nodesOfType<RangeVar>(tree, 'RangeVar')
}

function keyOf({ schemaname, relname }: RangeVar): string {
  return qualified({ schema: schemaname, name: relname! })
}

/** The statements whose rows a function returns: the last of its SQL, or those after PL/pgSQL's RETURN QUERY. */
function resultsOf(tree: readonly Node[], body?: string): Node[] {
  const [parsed] = nodesOfType<Node>(tree, 'sql_body')
  if (parsed) return nodesOfType<Node[]>(parsed, 'items')[1]?.slice(-1) ?? [parsed]
  const queries = withoutComments(body ?? '').match(/(?<=\bRETURN\s+QUERY\b)[^;]*/gi)
  return queries?.flatMap(statementsOf) ?? statementsOf(body ?? '').slice(-1)
}

/** The values that a statement gives. */
function outputsOf(statement: Node): (Node | undefined)[] {
  if ('ReturnStmt' in statement) return [statement.ReturnStmt.returnval]
  const { targetList, returningClause } = Object.values(statement)[0] as SelectStmt & InsertStmt
  const targets = 'SelectStmt' in statement ? targetList : returningClause?.exprs
  return (targets ?? []).map((target) => (target as { ResTarget: ResTarget }).ResTarget.val)
}

/** Whether a statement spells out the columns of a relation's row, where it could give that row or its `*`. */
function listsColumns(statement: Node, relation: string): boolean {
  const { larg, rarg } = 'SelectStmt' in statement ? statement.SelectStmt : {}
  if (larg && rarg) return [larg, rarg].some((SelectStmt) => listsColumns({ SelectStmt }, relation))
  const [output, another] = outputsOf(statement)
  if (!output || another || 'RowExpr' in output) return true
  const mayBeOwn =
    nodesOfType<string>(statement, 'relname').includes(fromKey(relation).name) ||
    nodesOfType(statement, 'RangeFunction').length > 0
  return nodesOfType(output, 'A_Star').length > 0 && !mayBeOwn
}

/** The keys of the relations whose columns get aliases from a list, their own or their join's. */
function aliasedIn(tree: readonly Node[]): string[] {
  const hasList = ({ alias }: { alias?: Alias }): boolean => Boolean(alias?.colnames)
  const joins = nodesOfType<JoinExpr>(tree, 'JoinExpr').filter(hasList)
  return [...sourcesIn(tree).filter(hasList), ...sourcesIn(joins)].map(keyOf)
}

/** A column that the text knows by its position, which counts from 1. */
export type PlacedColumn = Pick<ColumnUse, 'relation' | 'oid'> & { name: string; position: number }

export function knownByPosition({ sql, columnUses = [], returns, body }: Original): PlacedColumn[] {
  const tree = statementsOf(sql)
  const aliased = aliasedIn(tree)
  return columnUses.flatMap(({ relation, oid, columns, read, isReturned, isBuilt }) => {
    const isListed =
      relation === returns && resultsOf(tree, body).some((result) => listsColumns(result, relation))
    const known = isBuilt || isListed ? columns : isReturned || aliased.includes(relation) ? read : []
    return known.map((name) => ({ relation, oid, name, position: columns.indexOf(name) + 1 }))
  })
}
