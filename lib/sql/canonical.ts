import type { RangeVar } from 'libpg-query'
import { nodesOfType, parse } from './parser'
import { redirect, type Redirection } from './redirect'

const LAYOUT = new Set([
  'location',
  'list_start',
  'list_end',
  'rexpr_list_start',
  'rexpr_list_end',
  'name_location',
])

/**
 * A form of a definition that is equal for equal queries, wherever their sources stood when they were
 * made: `FROM sales` and `FROM sales sales` are one, and `realName` undoes temporary names.
 */
export function canonical(definition: string, realName: Redirection): string {
  const tree = parse(redirect(definition, realName).sql)[0]?.stmt
  for (const relation of nodesOfType<RangeVar>(tree, 'RangeVar')) {
    if (relation.alias?.aliasname === relation.relname && !relation.alias?.colnames) delete relation.alias
  }
  return JSON.stringify(tree, (key, value: unknown) => (LAYOUT.has(key) ? undefined : value))
}
