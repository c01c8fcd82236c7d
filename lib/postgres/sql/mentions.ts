import type { ColumnRef, FuncCall, Node, RangeVar, TypeCast, TypeName, WithClause } from 'libpg-query'
import type { Reference } from './name'
import { nameParts } from './parser'
import { type Branch, branchesOf, walk } from './tree'
import { referenceIn } from './words'

/** A place where SQL names something that may be a view. */
export interface Mention extends Reference {
  /**
   * `source` is read or written by a query; `object` is what DDL acts on; `qualifier` is `schema.view.`;
   * `literal` is a string that PostgreSQL reads as a regclass or a regtype.
   */
  readonly role: 'source' | 'object' | 'type' | 'qualifier' | 'literal'
  readonly location: number
  /** How many dotted parts spell the name. */
  readonly parts: number
  readonly aliased?: boolean
}

const TYPE_FIELDS = new Set(['typeName', 'TypeName', 'argType', 'returnType'])
const WRITES = new Set(['InsertStmt', 'UpdateStmt', 'DeleteStmt'])
/** PostgreSQL's own functions whose first parameter is a regclass that can be a view. */
const TAKES_REGCLASS =
  /^(regclass|pg_(relation|total_relation|table|indexes)_size|pg_relation_(filenode|filepath|is_updatable)|pg_column_is_updatable|table_to_xml\w*)$/

/** The CTEs in sight: the first `visible` of one WITH clause, and those of the clauses around it. */
interface Ctes {
  readonly positions: ReadonlyMap<string, number>
  readonly visible: number
  readonly outer?: Ctes
}

interface CteScope {
  readonly ctes?: Ctes
  readonly parent: string
}

function meansCte(name: string, ctes: Ctes | undefined): boolean {
  for (; ctes; ctes = ctes.outer) if ((ctes.positions.get(name) ?? Infinity) < ctes.visible) return true
  return false
}

function mention(role: Mention['role'], parts: readonly string[], location = 0): Mention {
  return { role, location, parts: parts.length, schema: parts.at(-2), name: parts.at(-1)! }
}

function relationMention(relation: RangeVar, role: Mention['role']): Mention {
  const { catalogname, schemaname, relname, location, alias } = relation
  const parts = [catalogname, schemaname, relname].filter((part) => part !== undefined)
  return { aliased: alias !== undefined, ...mention(role, parts, location) }
}

function regclassArgument(key: string, node: object): Node | undefined {
  if (key === 'TypeCast') {
    const { typeName, arg } = node as TypeCast
    return ['regclass', 'regtype'].includes(nameParts(typeName?.names).at(-1)!) ? arg : undefined
  }
  const { funcname, args } = node as FuncCall
  return key === 'FuncCall' && TAKES_REGCLASS.test(nameParts(funcname).at(-1)!) ? args?.[0] : undefined
}

function literalMention(node: Node): Mention[] {
  const { sval, location = 0 } = 'A_Const' in node ? node.A_Const : {}
  const reference = referenceIn(sval?.sval ?? '')
  return reference ? [{ role: 'literal', location, parts: 1, ...reference }] : []
}

/** Each CTE sees the earlier ones, or with RECURSIVE all. The rest of the statement sees all. */
function branchesWith(
  node: { withClause: WithClause },
  { ctes: outer, parent }: CteScope,
): Branch<CteScope>[] {
  const { ctes = [], recursive } = node.withClause
  const defined = ctes.flatMap((cte) => ('CommonTableExpr' in cte ? cte.CommonTableExpr : []))
  const positions = new Map(defined.map(({ ctename }, position) => [ctename!, position]))
  const seeing = (visible: number): CteScope => ({ parent, ctes: { positions, visible, outer } })
  return [
    ...defined.map(({ ctequery }, index): Branch<CteScope> => [
      '',
      ctequery,
      seeing(recursive ? defined.length : index),
    ]),
    ...branchesOf(node, seeing(defined.length)).filter(([key]) => key !== 'withClause'),
  ]
}

/** The relations and types in a parse tree. A name that a CTE shadows is not one. */
export function mentionsInTree(tree: object): Mention[] {
  const found: Mention[] = []
  walk<CteScope>(tree, { parent: '' }, (key, node, { ctes, parent }) => {
    if ('relname' in node) {
      const role = key === 'RangeVar' || WRITES.has(parent) ? 'source' : 'object'
      const relation = relationMention(node as RangeVar, role)
      if (relation.parts > 1 || !meansCte(relation.name, ctes)) found.push(relation)
    } else if (TYPE_FIELDS.has(key)) {
      const { names, location } = node as TypeName
      found.push(mention('type', nameParts(names), location))
    } else if (key === 'ColumnRef') {
      const { fields = [], location } = node as ColumnRef
      if (fields.length > 2) found.push(mention('qualifier', nameParts(fields).slice(0, -1), location))
    } else if (key !== 'lockedRels') {
      // The names in FOR UPDATE OF, which are skipped here, are aliases and no relations.
      const argument = regclassArgument(key, node)
      if (argument) found.push(...literalMention(argument))
      const context = { ctes, parent: key }
      return 'withClause' in node
        ? branchesWith(node as { withClause: WithClause }, context)
        : branchesOf(node, context)
    }
    return []
  })
  return found
}
