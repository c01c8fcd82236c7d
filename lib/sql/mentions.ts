import type { ColumnRef, RangeVar, TypeName, WithClause } from 'libpg-query'
import type { Reference } from './name'
import { nameParts, parse } from './parser'

/** A place where SQL names something that may be a view. */
export interface Mention extends Reference {
  /** `source` is read or written by a query; `object` is what DDL acts on; `qualifier` is `schema.view.` */
  readonly role: 'source' | 'object' | 'type' | 'qualifier'
  readonly location: number
  /** The dotted parts that spell the name. */
  readonly parts: number
  readonly aliased?: boolean
}

const WRITES = new Set(['InsertStmt', 'UpdateStmt', 'DeleteStmt'])

function mention(role: Mention['role'], parts: readonly string[], location = 0): Mention {
  return { role, location, parts: parts.length, schema: parts.at(-2), name: parts.at(-1)! }
}

function relationMention(relation: RangeVar, role: Mention['role']): Mention {
  const { catalogname, schemaname, relname, location, alias } = relation
  const parts = [catalogname, schemaname, relname].filter((part) => part !== undefined)
  return { aliased: alias !== undefined, ...mention(role, parts, location) }
}

/** Collects from the CTEs' own queries, and gives the names that the rest of the statement sees. */
function collectWith(
  { ctes = [], recursive }: WithClause,
  outer: readonly string[],
  found: Mention[],
): string[] {
  const defined = ctes.flatMap((cte) => ('CommonTableExpr' in cte ? cte.CommonTableExpr : []))
  const names = defined.map(({ ctename }) => ctename!)
  defined.forEach(({ ctequery }, index) => {
    collect(ctequery!, '', [...outer, ...(recursive ? names : names.slice(0, index))], found)
  })
  return [...outer, ...names]
}

function collect(node: object, type: string, outer: readonly string[], found: Mention[]): void {
  const ctes = 'withClause' in node ? collectWith(node.withClause as WithClause, outer, found) : outer
  for (const key in node) {
    const child = (node as Record<string, unknown>)[key]
    // FOR UPDATE OF names aliases.
    if (typeof child !== 'object' || child === null || key === 'withClause' || key === 'lockedRels') continue
    if ('relname' in child) {
      const relation = relationMention(
        child as RangeVar,
        key === 'RangeVar' || WRITES.has(type) ? 'source' : 'object',
      )
      if (relation.parts > 1 || !ctes.includes(relation.name)) found.push(relation)
    } else if (key === 'typeName' || key === 'TypeName') {
      const { names, location } = child as TypeName
      found.push(mention('type', nameParts(names), location))
    } else if (key === 'ColumnRef') {
      const { fields = [], location } = child as ColumnRef
      if (fields.length > 2) found.push(mention('qualifier', nameParts(fields).slice(0, -1), location))
    } else {
      collect(child, key, ctes, found)
    }
  }
}

/** The relations and types in a parse tree. A name that a CTE shadows is not one. */
export function mentionsInTree(tree: object): Mention[] {
  const found: Mention[] = []
  collect(tree, '', [], found)
  return found
}

export function mentions(sql: string): Mention[] {
  return mentionsInTree(parse(sql))
}
