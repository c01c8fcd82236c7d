import type { Queries } from '../../declare/parse-queries'
import { PgViewsError } from '../../errors/error'
import { mayMean, qualified, type Reference } from '../../postgres/sql/name'
import { SqlTextError } from '../../postgres/sql/parser'
import type { Query } from '../../postgres/sql/query'
import { identifiersIn } from '../../postgres/sql/words'
import type { Run } from '../run'

/** The names in a query. For one that does not parse, that is all its words. */
function namesIn(query: Query | PgViewsError): readonly Reference[] {
  if (!(query instanceof PgViewsError)) return query.mentions
  return query.cause instanceof SqlTextError ? identifiersIn(query.cause.sql).map((name) => ({ name })) : []
}

/** Leads from the key of a view to the `qualified` names of those among `relations` that its declaration may read. */
export function declaredSources(
  { managed }: Run,
  queries: Queries,
  relations: readonly Reference[] = [...managed.values()],
): (key: string) => string[] {
  const byName = new Map<string, Reference[]>()
  for (const relation of relations)
    byName.set(relation.name, [...(byName.get(relation.name) ?? []), relation])
  return (key) => {
    const view = managed.get(key)
    const mentioned = (view ? namesIn(queries.get(view.target)!) : []).flatMap((mention) =>
      (byName.get(mention.name) ?? []).filter((relation) => mayMean(mention, relation)),
    )
    return [
      ...mentioned.map(qualified),
      ...(view?.dependencyKeys.filter((source) => managed.has(source)) ?? []),
    ]
  }
}
