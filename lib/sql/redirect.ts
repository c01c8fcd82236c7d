import type { ColumnRef, RangeVar } from 'libpg-query'
import { applyEdits, type Edit, type Edited } from './edit'
import { text } from './literal'
import { type Mention, mentions } from './mentions'
import { identifier, qualified, type Reference } from './name'
import { parse, type Token, tokens } from './parser'
import { referencesIn } from './scopes'
import { nodesOfType } from './tree'
import { quoteLaterKeywords } from './words'

/** Gives the name to use instead, or nothing to leave the reference alone. */
export type Redirection = (
  reference: Reference & { readonly role?: Mention['role'] },
) => Reference | undefined

interface Move {
  readonly mention: Mention
  readonly target: Reference
}

/** The targets that have to keep their old names as aliases, because a new name would change what a reference means. */
function needingAliases(
  tree: unknown,
  moves: readonly Move[],
  references: ReadonlyMap<RangeVar, ColumnRef[]>,
): Set<string> {
  const relations = [...references.keys()]
  const taken = new Set([
    ...nodesOfType<string>(tree, 'aliasname'),
    ...relations.map(({ relname }) => relname),
  ])
  const isSimple = ['lockedRels', 'InsertStmt', 'UpdateStmt', 'DeleteStmt'].every(
    (type) => nodesOfType(tree, type).length === 0,
  )
  const unsafe = moves.filter(({ mention, target }) => {
    const relation = relations.find(({ location = 0 }) => location === mention.location)
    if (mention.role !== 'source' || mention.aliased) return false
    return (
      !isSimple ||
      taken.has(target.name) ||
      references.get(relation!)?.some(({ fields }) => fields!.length === 1)
    )
  })
  return new Set(unsafe.map(({ target }) => qualified(target)))
}

function aliasEdit({ name }: Mention, all: readonly Token[], first: number, last: number): Edit[] {
  const word = (index: number): string | undefined => all[index]?.text.toUpperCase()
  const inParentheses = word(first - 1) === '(' && word(first - 2) === 'ONLY'
  if (word(first - (inParentheses ? 3 : word(first - 1) === 'ONLY' ? 2 : 1)) === 'TABLE') return []
  const { end } = all[inParentheses || word(last + 1) === '*' ? last + 1 : last]!
  return [{ start: end, end, text: ` AS ${identifier(name)}` }]
}

/** Points SQL at other relations. Column references follow, so that no alias stays in a view that is made from it. */
export function redirect(given: string, to: Redirection, known?: readonly Mention[]): Edited {
  // SQL that comes without its mentions is PostgreSQL's own print.
  const sql = known ? given : quoteLaterKeywords(given)
  const moves = (known ?? mentions(sql)).flatMap((mention) => {
    const target = to(mention)
    return target ? [{ mention, target }] : []
  })
  if (moves.length === 0) return { sql, origin: (position) => position }

  const [tree, all] = [parse(sql), tokens(sql)]
  const indexAt = new Map(all.map(({ start }, index) => [start, index]))
  const references = referencesIn(tree)
  const aliased = needingAliases(tree, moves, references)
  const qualifiersAt = new Map([...references].map(([{ location = 0 }, columns]) => [location, columns]))

  const editsFor = ({ mention, target }: Move): Edit[] => {
    const first = indexAt.get(mention.location)!
    const last = first + 2 * (mention.parts - 1)
    const replace = (by: string): Edit => ({ start: mention.location, end: all[last]!.end, text: by })
    const keepsName = aliased.has(qualified(target))
    if (mention.role === 'literal') return [replace(text(qualified(target)))]
    if (mention.role === 'qualifier')
      return [replace(keepsName ? identifier(mention.name) : qualified(target))]
    if (mention.role !== 'source' || mention.aliased) return [replace(qualified(target))]
    if (keepsName) return [replace(qualified(target)), ...aliasEdit(mention, all, first, last)]
    const qualifiers = (qualifiersAt.get(mention.location) ?? []).map(
      ({ location = 0 }) => all[indexAt.get(location)!]!,
    )
    return [
      replace(qualified(target)),
      ...qualifiers.map(({ start, end }) => ({ start, end, text: identifier(target.name) })),
    ]
  }
  return applyEdits(sql, moves.flatMap(editsFor))
}
