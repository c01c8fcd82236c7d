import type { PlacedView } from '../declare/declared-view'
import type { Queries } from '../declare/parse-queries'
import { PgViewsError } from '../errors/error'
import { readNameHolders, readSearchPath } from '../postgres/catalog/names'
import { readShapes } from '../postgres/catalog/shapes'
import { readSizes } from '../postgres/catalog/views'
import type { SessionOptions } from '../postgres/session/session'
import { displayKey, type Name, namesOf } from '../postgres/sql/name'
import { readCurrentState } from './apply/prepare-plan'
import { queriesIn, type Scope, withViewSession } from './operation/scope'
import type { ViewSession } from './operation/view-session'
import { unclaimedRecords } from './orphans'
import { createIndex } from './plan/statements'
import { readsOf, resolver } from './plan/view-graph'
import type { ViewStatus } from './results'
import type { StorageStatus } from './storage'

/** The keys of the relations that views which are not there yet will read, by their SQL. */
async function declaredReads(
  session: ViewSession,
  views: readonly PlacedView[],
  queries: Queries,
): Promise<Map<string, string[]>> {
  const known = views.flatMap(({ key, target }) => {
    const query = queries.get(target)
    if (!query || query instanceof PgViewsError) return []
    return { key, sql: query.sql, mentions: query.mentions.filter(({ role }) => role === 'source') }
  })
  const names = known.flatMap(({ mentions }) => namesOf(mentions))
  const nameHolders = await readNameHolders(session.read, names)
  const resolve = resolver(await readSearchPath(session.readPlain), nameHolders, session.declared.keys())
  return new Map(known.map((query) => [query.key, readsOf(query, resolve)]))
}

export async function viewStatuses(scope: Scope, options: SessionOptions): Promise<ViewStatus[]> {
  const queries = await queriesIn(scope)
  return withViewSession(scope, options, async (session) => {
    const current = await readCurrentState(session)
    const { declared, live, records } = current
    const views: Name[] = [...declared.values(), ...unclaimedRecords(session, current).orphans]
    const materialized = views.filter(({ key }) => live.get(key)?.materialized)
    const shapes = await readShapes(session.read, materialized)
    const sizes = await readSizes(session.read, materialized)
    const storage = new Map<string, StorageStatus | undefined>()
    for (const { key } of materialized)
      storage.set(key, await scope.storage.statusOf(session, live.get(key)!))
    const absent = [...declared.values()].filter(({ key }) => !live.has(key))
    const planned = await declaredReads(session, absent, queries)

    return views.map((view): ViewStatus => {
      const { key, schema, name } = view
      const [declaration, found, record] = [declared.get(key), live.get(key), records.get(key)]
      const standIn = Boolean(found && record?.down?.standIn)
      const reads = [
        ...((standIn ? record!.down : found)?.reads ?? planned.get(key) ?? []),
        ...(declaration?.dependencyKeys ?? []),
      ]
      return {
        view: declaration?.target,
        schema,
        name,
        kind: (found ?? declaration ?? record!.down!).materialized ? 'materialized' : 'view',
        exists: found !== undefined,
        populated: found?.populated ?? false,
        standIn,
        incremental: storage.get(key)?.incremental ?? null,
        advice: storage.get(key)?.advice ?? [],
        size: sizes.get(key)?.size ?? null,
        indexes: (shapes.get(key)?.indexes ?? []).map((index) => ({
          name: index.name,
          definition: createIndex(view, index),
          handMade: !record?.indexes.includes(index.name),
        })),
        lastRefresh: found?.populated && record?.refreshedAt ? new Date(record.refreshedAt) : null,
        dependencies: [...new Set(reads)].map(displayKey),
      }
    })
  })
}
