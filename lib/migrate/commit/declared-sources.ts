import type { Queries } from '../../declare/parse-queries'
import { PgViewsError } from '../../errors/error'
import { keysOf, mayMean, type Name } from '../../postgres/sql/name'
import type { Run } from '../run'

/** Leads from the key of a declared view to the keys of those among `relations` that its declaration may read. */
export function declaredSources(
  { managed }: Run,
  queries: Queries,
  relations: Iterable<Name> = managed.values(),
): (key: string) => string[] {
  const byName = new Map<string, Name[]>()
  for (const relation of relations)
    byName.set(relation.name, [...(byName.get(relation.name) ?? []), relation])
  const keys = new Set(keysOf([...byName.values()].flat()))
  return (key) => {
    const { target, dependencyKeys } = managed.get(key)!
    const query = queries.get(target)!
    const mentioned = (query instanceof PgViewsError ? [] : query.mentions).flatMap((mention) =>
      (byName.get(mention.name) ?? []).filter((relation) => mayMean(mention, relation)),
    )
    return [...keysOf(mentioned), ...dependencyKeys.filter((source) => keys.has(source))]
  }
}
