import { applyEdits, type Edit, type Edited } from './edit'
import { type Mention, mentions } from './mentions'
import { identifier, qualified, type Reference } from './name'
import { type Token, tokens } from './parser'

/** Gives the name to use instead, or nothing to leave the reference alone. */
export type Redirection = (reference: Reference) => Reference | undefined

function editsFor(mention: Mention, target: Reference, all: readonly Token[], first: number): Edit[] {
  const last = first + 2 * (mention.parts - 1)
  const word = (index: number): string | undefined => all[index]?.text.toUpperCase()
  const span = { start: mention.location, end: all[last]!.end }
  if (mention.role === 'qualifier') return [{ ...span, text: identifier(mention.name) }]

  const rename = { ...span, text: qualified(target) }
  const inParentheses = word(first - 1) === '(' && word(first - 2) === 'ONLY'
  const lead = first - (inParentheses ? 3 : word(first - 1) === 'ONLY' ? 2 : 1)
  if (mention.role !== 'source' || mention.aliased || word(lead) === 'TABLE') return [rename]
  const { end } = all[inParentheses || word(last + 1) === '*' ? last + 1 : last]!
  return [rename, { start: end, end, text: ` AS ${identifier(mention.name)}` }]
}

/** Points SQL at other relations. Each keeps its old name as an alias, so column references hold. */
export function redirect(sql: string, to: Redirection, known: readonly Mention[] = mentions(sql)): Edited {
  const moves = known.flatMap((mention) => {
    const target = to(mention)
    return target ? [{ mention, target }] : []
  })
  if (moves.length === 0) return { sql, origin: (position) => position }

  const all = tokens(sql)
  const indexAt = new Map(all.map(({ start }, index) => [start, index]))
  return applyEdits(
    sql,
    moves.flatMap(({ mention, target }) => editsFor(mention, target, all, indexAt.get(mention.location)!)),
  )
}
