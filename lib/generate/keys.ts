// Chooses a class's key. TypeORM merges the rows that have the same key, so a wrong one loses rows.
import { isStatementFault } from '../postgres/session/server-errors'
import { identifier, type Name, namesOf } from '../postgres/sql/name'
import type { ViewSession } from '../sync/operation/view-session'
import type { DescribedColumn } from './catalog'
import type { IndexParts } from './indexes'
import type { RowFacts } from './row-facts'

export interface Key {
  readonly columns: readonly string[]
  /** Otherwise it is that of a unique index, whose columns the query may yet fill with NULL. */
  readonly isProved: boolean
}

/** A `Date` has no microseconds, so two of these values can arrive as one. */
const ROUNDED_TYPES = ['timestamp', 'timestamptz', '_timestamp', '_timestamptz']

/** Rows that cannot be read say nothing against a key. */
async function holdsNull(
  { readInSavepoint }: ViewSession,
  view: Name,
  columns: readonly string[],
): Promise<boolean> {
  const conditions = columns.map((column) => `${identifier(column)} IS NULL`).join(' OR ')
  return readInSavepoint(`SELECT FROM ${view.key} WHERE ${conditions} LIMIT 1`).then(
    (rows) => rows.length > 0,
    (error: unknown) => !isStatementFault(error) && Promise.reject(error),
  )
}

/** The shortest key among the columns that the class maps. One that is proved comes before one that is not. */
export async function chooseKey(
  session: ViewSession,
  view: Name,
  {
    columns,
    indexes,
    facts,
  }: { columns: readonly DescribedColumn[]; indexes: readonly IndexParts[]; facts?: RowFacts },
): Promise<Key | undefined> {
  const notNull = namesOf(facts?.columns.filter(({ isNotNull }) => isNotNull) ?? [])
  const exact = namesOf(columns.filter(({ builtIn }) => !ROUNDED_TYPES.includes(builtIn!)))
  const within = (names: readonly string[]) => (key: readonly string[]) =>
    key.every((name) => names.includes(name))
  const shortest = (keys: (readonly string[])[]): (readonly string[])[] =>
    keys.sort((a, b) => a.length - b.length)

  const indexed = indexes.flatMap((index) =>
    index.unique && index.where === null && index.columns ? [index.columns] : [],
  )
  const usable = shortest(indexed.filter(within(namesOf(columns))))
  const [proved] = shortest([
    ...usable.filter(within(notNull)),
    ...(facts?.keys ?? []).map(namesOf).filter(within(exact)),
  ])
  if (proved) return { columns: proved, isProved: true }
  for (const key of usable)
    if (!(await holdsNull(session, view, key))) return { columns: key, isProved: false }
  return undefined
}
