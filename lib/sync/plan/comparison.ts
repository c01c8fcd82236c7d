import { viewError } from '../../declare/view-errors'
import { didYouMean } from '../../errors/did-you-mean'
import type { ErrorCode, PgViewsError } from '../../errors/error'
import type { Column, Index, Shape } from '../../postgres/catalog/shapes'
import { oddSpaceHint } from '../../postgres/sql/hints'
import { namesOf } from '../../postgres/sql/name'
import type { Redirection } from '../../postgres/sql/redirect'
import { withoutComments } from '../../postgres/sql/script'
import type { ViewNode } from './view-node'

/** Stage 2 of a plan: what PostgreSQL made of a view's query in a trial, beside the view as it is. */
export interface ViewComparison {
  readonly trial: Shape
  readonly live?: Shape
  readonly sameDefinition: boolean
  /** The trial's definition, pointed at its real sources or where `to` moves them. */
  readonly printQuery: (to: Redirection) => string
  /** The trial's definition as PostgreSQL will print it once all views have their real names. */
  readonly printAsDeployed: () => string
  /** Whether the trial calls a function that may read views. Only known where some view has `dependencies`. */
  readonly callsFunctions: boolean
  /** For each declared index, every form in which PostgreSQL may print it. The first is the one to create. */
  readonly indexForms: readonly (readonly Index[])[]
}

/** Why `CREATE OR REPLACE VIEW` cannot turn these columns into those. Nothing if it can. */
export function columnMisfit(before: readonly Column[], after: readonly Column[]): string | undefined {
  for (const [position, { name, type, collation }] of before.entries()) {
    const now = after[position]
    if (now?.name !== name)
      return `column "${name}" ${after.some((other) => other.name === name) ? 'moved' : 'is gone'}`
    if (now.type !== type) return `column "${name}" changed from ${type} to ${now.type}`
    if (now.collation !== collation) return `column "${name}" changed its collation`
  }
  return undefined
}

/** Refuses to deploy a query that was read in the wrong encoding. A view that has that query already stays as it is. */
export function garbledQueries(node: ViewNode, comparison: ViewComparison | undefined): PgViewsError[] {
  const sql = node.query?.sql ?? ''
  if (!sql.includes('\uFFFD') || comparison?.sameDefinition || !withoutComments(sql).includes('\uFFFD'))
    return []
  const problem =
    'has the character U+FFFD in its query, the mark of a file that was read in the wrong encoding'
  return [
    viewError('INVALID_SQL', node, problem, "Save the file as UTF-8. If you mean it, write U&'\\FFFD'."),
  ]
}

/** The errors for columns that the class maps or indexes, and that the query does not return. */
export function columnMismatches(node: ViewNode, columns: readonly Column[]): PgViewsError[] {
  const returned = namesOf(columns)
  const missing = (names: readonly string[]): string[] =>
    [...new Set(names)].filter((name) => !returned.includes(name))
  const fault = (code: ErrorCode, verb: string, column: string): PgViewsError => {
    const nextStep =
      oddSpaceHint(node.query?.sql) ??
      (returned.includes(column.toLowerCase())
        ? `PostgreSQL folds bare names to lower case, so write AS "${column}" with the quotes.`
        : didYouMean(column, returned, `Select it under that name, or remove it from the class.`))
    const problem = `${verb} the column "${column}", which its query does not return`
    return viewError(code, node, problem, nextStep, { column })
  }
  const { mapped = [], declared } = node
  const indexed = declared!.indexes.flatMap((index) => index.columns).filter((name) => !mapped.includes(name))
  const useOf = (column: string): string =>
    declared!.incremental?.includes(column) ? 'has in its incremental key' : 'indexes'
  return [
    ...missing(mapped).map((column) => fault('COLUMN_MISMATCH', 'maps', column)),
    ...missing(indexed).map((column) => fault('INVALID_DECLARATION', useOf(column), column)),
  ]
}
