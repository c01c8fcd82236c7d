import { parse } from './parser'
import { redirect, type Redirection } from './redirect'
import { referencesIn } from './scopes'
import { isLocation, walk } from './tree'

/**
 * A form of a definition that is equal for equal queries, wherever their sources stood when they were made. The names
 * that PostgreSQL or this package gave to a source, such as `sales_1`, do not count, and `realName` undoes temporary ones.
 */
export function canonical(definition: string, realName: Redirection): string {
  const tree = parse(redirect(definition, realName).sql)[0]?.stmt
  let count = 0
  for (const [relation, references] of referencesIn(tree)) {
    const { relname, alias: { aliasname = relname, colnames } = {} } = relation
    const isGiven =
      [aliasname, aliasname!.replace(/_\d+$/, '')].includes(relname) || aliasname!.startsWith('pgviews_')
    if (colnames || !isGiven) continue
    relation.alias = { aliasname: `#${count++}` }
    for (const { fields } of references)
      if (fields!.length > 1) fields![0] = { String: { sval: relation.alias.aliasname } }
  }

  const parts: string[] = []
  walk(tree, null, (_key, node) => {
    const fields = Object.entries(node)
      .filter(([key]) => !isLocation(key))
      .sort(([a], [b]) => (a < b ? -1 : 1))
    parts.push(JSON.stringify(fields.map(([key, value]) => (typeof value === 'object' ? key : [key, value]))))
    return fields.map(([key, value]) => [key, value, null])
  })
  return parts.join('')
}
