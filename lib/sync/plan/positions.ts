// Finds the columns that a view, a function or a policy knows by their positions, and not by their names.
import type { Alias, JoinExpr, Node, RangeFunction, RangeVar, SelectStmt, TypeCast } from 'libpg-query'
import type { ColumnUse } from '../../postgres/catalog/column-uses'
import { fromKey, qualified } from '../../postgres/sql/name'
import { nameParts, parse, SqlTextError, tryParsing } from '../../postgres/sql/parser'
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
  if (!body) return nodesOfType<Node[]>(nodesOfType(tree, 'sql_body'), 'items')[1]?.slice(-1) ?? []
  const queries = withoutComments(body).match(/(?<=\bRETURN\s+QUERY\b)[^;]*/gi)
  return queries?.flatMap(statementsOf) ?? statementsOf(body).slice(-1)
}

/** Whether a query spells out the columns of a relation's row, where it could select that row or its `*`. */
function listsColumns({ targetList = [], fromClause, larg, rarg }: SelectStmt, relation: string): boolean {
  if (larg && rarg) return listsColumns(larg, relation) || listsColumns(rarg, relation)
  if (targetList.length !== 1) return true
  const isOwn = sourcesIn(fromClause).some(({ relname }) => relname === fromKey(relation).name)
  const isStar = nodesOfType(targetList, 'A_Star').length > 0
  return isStar && !isOwn && sourcesIn(fromClause).length > 0
}

/** The keys of the relations whose whole rows the text puts together, column by column. */
function builtRows(tree: readonly Node[], { returns, body }: Original): string[] {
  const casts = nodesOfType<TypeCast>(tree, 'TypeCast').flatMap(({ arg, typeName }) => {
    const [schema, name] = nameParts(typeName?.names)
    const isBuilt = arg && ('RowExpr' in arg || ('A_Const' in arg && !arg.A_Const.isnull))
    return isBuilt && name ? qualified({ schema, name }) : []
  })
  const isListed = (result: Node): boolean =>
    'SelectStmt' in result && listsColumns(result.SelectStmt, returns!)
  return returns && resultsOf(tree, body).some(isListed) ? [...casts, returns] : casts
}

/** The columns that the text knows by their positions, as pairs of a name and a position from 1. */
export function knownByPosition(original: Original): [string, number][] {
  const tree = statementsOf(original.sql)
  const listOf = ({ alias }: { alias?: Alias }): string[] => nameParts(alias?.colnames)
  const hasList = (item: { alias?: Alias }): boolean => listOf(item).length > 0
  const joins = nodesOfType<JoinExpr>(tree, 'JoinExpr').filter(hasList)
  const aliased = [...sourcesIn(tree).filter(hasList), ...sourcesIn(joins)].map(keyOf)
  // PostgreSQL prints a list for each function in FROM, by default with the names of the columns that it returns.
  const lists = nodesOfType<RangeFunction>(tree, 'RangeFunction').map(listOf)
  const [named, built] = [sourcesIn(tree).map(keyOf), builtRows(tree, original)]
  return (original.columnUses ?? []).flatMap(({ relation, columns, read }) => {
    const isReturned = (list: string[]): boolean =>
      !named.includes(relation) || (columns.length > 1 && columns.every((name) => list.includes(name)))
    const isAliased = aliased.includes(relation) || lists.some(isReturned)
    return columns.flatMap((name, index): [string, number][] =>
      built.includes(relation) || (isAliased && read.includes(name)) ? [[name, index + 1]] : [],
    )
  })
}
