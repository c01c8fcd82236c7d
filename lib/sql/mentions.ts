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

function collect(node: unknown, path: readonly string[], ctes: readonly string[], found: Mention[]): void {
  if (typeof node !== 'object' || node === null) return
  const [key, parentKey] = path

  if ('relname' in node) {
    const { catalogname, schemaname, relname, location, alias } = node as RangeVar
    const parts = [catalogname, schemaname, relname].filter((part) => part !== undefined)
    if (parts.length === 1 && ctes.includes(relname!)) return
    const role = key === 'RangeVar' || WRITES.has(parentKey!) ? 'source' : 'object'
    found.push({ ...mention(role, parts, location), aliased: alias !== undefined })
  } else if (key === 'typeName' || key === 'TypeName') {
    const { names, location } = node as TypeName
    found.push(mention('type', nameParts(names), location))
  } else if (key === 'ColumnRef') {
    const { fields = [], location } = node as ColumnRef
    if (fields.length > 2) found.push(mention('qualifier', nameParts(fields).slice(0, -1), location))
  } else {
    const { withClause } = node as { withClause?: WithClause }
    const defined = (withClause?.ctes ?? []).flatMap((cte) =>
      'CommonTableExpr' in cte ? cte.CommonTableExpr : [],
    )
    const names = defined.map(({ ctename }) => ctename!)
    defined.forEach(({ ctequery }, index) => {
      collect(ctequery, [], [...ctes, ...(withClause?.recursive ? names : names.slice(0, index))], found)
    })
    const visible = names.length > 0 ? [...ctes, ...names] : ctes
    for (const [childKey, child] of Object.entries(node)) {
      // FOR UPDATE OF names aliases.
      if (childKey !== 'withClause' && childKey !== 'lockedRels')
        collect(child, [childKey, key!], visible, found)
    }
  }
}

/** The relations and types in a parse tree. A name that a CTE shadows is not one. */
export function mentionsInTree(tree: unknown): Mention[] {
  const found: Mention[] = []
  collect(tree, [], [], found)
  return found
}

export function mentions(sql: string): Mention[] {
  return mentionsInTree(parse(sql))
}
