// Chooses a class's key. TypeORM merges the rows that have the same key, so a wrong one loses rows.
import { identifier, type Name, namesOf } from '../postgres/sql/name'
import type { ViewSession } from '../sync/operation/view-session'
import type { DescribedColumn } from './catalog'
import type { IndexParts } from './indexes'
import { notNullColumns, type RowFacts } from './row-facts'
import { hasRowWithAny, isNull } from './stored-rows'

export interface Key {
  readonly columns: readonly string[]
  /** Otherwise it is that of a unique index, whose columns the query may yet fill with NULL or with microseconds. */
  readonly isProved: boolean
}

const TIMESTAMPS = ['timestamp', 'timestamptz']

/** Two of these values can arrive as one, since a `Date` has no microseconds and a `number` only some 16 digits. */
const ROUNDED_TYPES = [...TIMESTAMPS, '_timestamp', '_timestamptz', '_numeric', 'jsonb', '_jsonb']

/** SQL conditions for the values that spoil a key. A timestamp such as the start of a day is not rounded. */
function spoilers({ name, builtIn }: DescribedColumn): string[] {
  const column = identifier(name)
  const isRounded = TIMESTAMPS.includes(builtIn!)
    ? `date_trunc('milliseconds', ${column}) <> ${column}`
    : 'true'
  return ROUNDED_TYPES.includes(builtIn!) ? [isNull(name), isRounded] : [isNull(name)]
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
  const notNull = notNullColumns(facts)
  const exact = namesOf(columns.filter(({ builtIn }) => !ROUNDED_TYPES.includes(builtIn!)))
  const within = (names: readonly string[]) => (key: readonly string[]) =>
    key.every((name) => names.includes(name))
  const shortest = (keys: (readonly string[])[]): (readonly string[])[] =>
    keys.sort((a, b) => a.length - b.length)

  const indexed = indexes.flatMap((index) =>
    index.unique && index.where === null && index.columns ? [index.columns] : [],
  )
  const usable = shortest(indexed.filter(within(namesOf(columns))))
  const [proved] = shortest(
    [...usable.filter(within(notNull)), ...(facts?.keys ?? []).map(namesOf)].filter(within(exact)),
  )
  if (proved) return { columns: proved, isProved: true }
  for (const key of usable) {
    const conditions = columns.filter(({ name }) => key.includes(name)).flatMap(spoilers)
    if (!(await hasRowWithAny(session, view.key, conditions))) return { columns: key, isProved: false }
  }
  return undefined
}
