// Which columns of a SELECT a chain can pass, given its grouping, its windows and its LIMIT.
import type { Node, ResTarget, SelectStmt, WindowDef } from 'libpg-query'
import { nameParts } from '../../postgres/sql/parser'
import { walk } from '../../postgres/sql/tree'
import { type Reading, shiftedTerm, termOf } from './expressions'
import { sameTree } from './printed'
import { type Item, type QueryModel, type Term, textOf } from './terms'

/** Whether a select list's entry is among these grouping, partition or DISTINCT ON expressions. */
function isAmong(expressions: readonly Node[], target: Node, term: Term, context: Reading): boolean {
  return expressions.some((expression) => {
    const other = termOf(expression, context)
    return other ? other.item === term.item && textOf(other) === textOf(term) : sameTree(expression, target)
  })
}

/** The nodes of a type that belong to this level, and not to a subquery. */
export function ownNodes<T>(tree: unknown, type: string): T[] {
  const found: T[] = []
  walk(tree, null, (key, node) => {
    if (key === type) found.push(node as T)
    return key === 'subselect' ? [] : undefined
  })
  return found
}

/** For each window of a query, what it partitions by. */
function partitionsOf({ targetList, sortClause, distinctClause, windowClause }: SelectStmt): Node[][] {
  const defined = ownNodes<WindowDef>(windowClause, 'WindowDef')
  const partitionOf = (window: WindowDef | undefined): Node[] =>
    window?.partitionClause ??
    (window?.refname ? partitionOf(defined.find(({ name }) => name === window.refname)) : [])
  return ownNodes<WindowDef>([targetList, sortClause, distinctClause], 'over').map((over) =>
    partitionOf(over.name ? defined.find(({ name }) => name === over.name) : over),
  )
}

export function hasGroupingSets({ groupClause = [] }: SelectStmt): boolean {
  return groupClause.some((node) => 'GroupingSet' in node)
}

export function isLimited({ limitCount, limitOffset }: SelectStmt): boolean {
  return Boolean(limitCount ?? limitOffset)
}

/** Models the select list. `items` are those of the query's own FROM clause. */
export function outputsOf(select: SelectStmt, items: readonly Item[], context: Reading): QueryModel {
  const { groupClause = [] } = select
  const distinctOn = (select.distinctClause ?? []).filter((node) => Object.keys(node).length > 0)
  const partitions = [...partitionsOf(select), ...(distinctOn.length > 0 ? [distinctOn] : [])]
  const outputs = (select.targetList ?? []).map((node) => {
    const { name, val, location } = (node as { ResTarget: ResTarget }).ResTarget
    const span = context.printed.target(location)
    const found = hasGroupingSets(select) ? undefined : termOf(val!, context, span)
    const term = found && items.includes(found.item) ? found : undefined
    // A bare column of a grouped query is the same throughout its group.
    const lists =
      groupClause.length > 0 && term?.column === undefined ? [groupClause, ...partitions] : partitions
    return {
      name: name ?? ('ColumnRef' in val! ? nameParts(val.ColumnRef.fields).at(-1)! : ''),
      term,
      shifted: shiftedTerm(val!, context, span),
      passes:
        !isLimited(select) && term !== undefined && lists.every((list) => isAmong(list, val!, term, context)),
    }
  })
  return {
    outputs,
    merges: groupClause.length + partitions.length > 0 || select.distinctClause !== undefined,
  }
}
