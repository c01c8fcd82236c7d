import type { ColumnRef, RangeVar } from 'libpg-query'
import { applyEdits, type Edit, type Edited } from './edit'
import { text } from './literal'
import { type Mention, mentionsInTree } from './mentions'
import { display, identifier, qualified, type Reference } from './name'
import { parse, SqlTextError, type Token, tokens } from './parser'
import { referencesIn } from './scopes'
import { nodesOfType } from './tree'
import { quoteLaterKeywords } from './words'

/** Gives the name to use instead, or nothing to leave the reference alone. */
export type Redirection = (
  reference: Reference & Partial<Pick<Mention, 'role' | 'aliased'>>,
) => Reference | undefined

interface Move {
  readonly mention: Mention
  readonly target: Reference
}

interface Parsed {
  readonly tree: unknown
  readonly moves: readonly Move[]
  readonly references: ReadonlyMap<RangeVar, readonly ColumnRef[]>
}

/** Whether a moved source of printed SQL needs its old name as an alias. Mostly not: PostgreSQL names each column. */
function keepsNameInPrinted({ tree, references }: Parsed, { target }: Move): boolean {
  const names = [...references.keys()].map(({ alias, relname }) => alias?.aliasname ?? relname)
  const isQuery = ['lockedRels', 'InsertStmt', 'UpdateStmt', 'DeleteStmt'].every(
    (type) => nodesOfType(tree, type).length === 0,
  )
  return !isQuery || [...names, ...nodesOfType(tree, 'aliasname')].includes(target.name)
}

/** The same for a person's SQL, where the name may name a column too. Only a namesake in the query rules the alias out. */
function keepsNameInWritten({ tree, moves, references }: Parsed, { mention, target }: Move): boolean {
  const own = moves.filter((move) => qualified(move.target) === qualified(target)).map((move) => move.mention)
  const isOwn = ({ location = 0, alias }: RangeVar): boolean =>
    !alias && own.some((one) => one.location === location)
  const relations = [...references.keys()]
  const hasNamesake =
    relations.some((relation) => relation.relname === mention.name && !relation.alias && !isOwn(relation)) ||
    nodesOfType(tree, 'aliasname').includes(mention.name)
  if (!hasNamesake || own.every(({ role }) => role !== 'qualifier')) return true

  const isWholeRow = ({ fields = [] }: ColumnRef): boolean => fields.length === 1 || 'A_Star' in fields[1]!
  if (!relations.filter(isOwn).some((relation) => references.get(relation)!.some(isWholeRow))) return false
  throw new SqlTextError(
    `it uses the whole row of ${display(mention)} beside another source of that name; give one an alias`,
    '',
  )
}

function aliasEdit({ name }: Mention, all: readonly Token[], first: number, last: number): Edit[] {
  const word = (index: number): string | undefined => all[index]?.text.toUpperCase()
  const inParentheses = word(first - 1) === '(' && word(first - 2) === 'ONLY'
  if (word(first - (inParentheses ? 3 : word(first - 1) === 'ONLY' ? 2 : 1)) === 'TABLE') return []
  const { end } = all[inParentheses || word(last + 1) === '*' ? last + 1 : last]!
  return [{ start: end, end, text: ` AS ${identifier(name)}` }]
}

/**
 * Points SQL at other relations. `written` are the mentions of SQL that a person wrote. Without them it is taken to be
 * PostgreSQL's own print, and no alias stays in a view that is made from the result.
 */
export function redirect(given: string, to: Redirection, written?: readonly Mention[]): Edited {
  const sql = written ? given : quoteLaterKeywords(given)
  const moves = (written ?? mentionsInTree(parse(sql))).flatMap((mention) => {
    const target = to(mention)
    return target ? [{ mention, target }] : []
  })
  if (moves.length === 0) return { sql, origin: (position) => position }

  const [tree, all] = [parse(sql), tokens(sql)]
  const parsed = { tree, moves, references: referencesIn(tree) }
  const indexAt = new Map(all.map(({ start }, index) => [start, index]))
  const relationAt = new Map(
    [...parsed.references.keys()].map((relation) => [relation.location ?? 0, relation]),
  )
  const targets = new Map(moves.map((move) => [qualified(move.target), move]))
  const keeping = [...targets].filter(([, move]) =>
    (written ? keepsNameInWritten : keepsNameInPrinted)(parsed, move),
  )

  const editsFor = ({ mention, target }: Move): Edit[] => {
    const first = indexAt.get(mention.location)!
    const last = first + 2 * (mention.parts - 1)
    const replace = (by: string, until = last): Edit => ({
      start: mention.location,
      end: all[until]!.end,
      text: by,
    })
    const keepsName = keeping.some(([key]) => key === qualified(target))
    if (mention.role === 'literal') return [replace(text(qualified(target)))]
    if (mention.role === 'qualifier')
      return [replace(keepsName ? identifier(mention.name) : qualified(target))]

    const relation = relationAt.get(mention.location)
    const repeatsName =
      !written && !keepsName && relation?.alias?.aliasname === mention.name && !relation.alias.colnames
    if (mention.role !== 'source' || (mention.aliased && !repeatsName)) return [replace(qualified(target))]
    if (keepsName) return [replace(qualified(target)), ...aliasEdit(mention, all, first, last)]
    const qualifiers = (parsed.references.get(relation!) ?? [])
      .filter(({ fields }) => fields!.length > 1)
      .map(({ location = 0 }) => all[indexAt.get(location)!]!)
    const aliasLength = !repeatsName ? 0 : all[last + 1]!.text.toUpperCase() === 'AS' ? 2 : 1
    return [
      replace(qualified(target), last + aliasLength),
      ...qualifiers.map(({ start, end }) => ({ start, end, text: identifier(target.name) })),
    ]
  }
  return applyEdits(sql, moves.flatMap(editsFor))
}
