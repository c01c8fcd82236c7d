import { unclaimedRecords } from '../apply/orphans'
import { readCurrentState } from '../apply/prepare-plan'
import { readNameHolders, readSearchPath } from '../catalog/names'
import { readShapes } from '../catalog/shapes'
import { readSizes } from '../catalog/views'
import type { PlacedView } from '../declare/declared-view'
import type { Class } from '../declare/options'
import type { Queries } from '../declare/parse-queries'
import { PgViewsError } from '../errors/error'
import { createIndex } from '../plan/statements'
import { readsOf, resolver } from '../plan/view-graph'
import { queriesIn, type Scope } from '../session/scope'
import { type Session, type SessionOptions, withSession } from '../session/session'
import { displayKey, type Name } from '../sql/name'

/** The state of one declared or orphaned view. */
export interface ViewStatus {
  /** The class. An orphan has none. */
  readonly view: Class | undefined
  readonly schema: string
  readonly name: string
  /** As it is in the database; if it is absent, as declared. */
  readonly kind: 'view' | 'materialized'
  readonly exists: boolean
  /** Whether it can be read: `false` if it is absent, or materialized and never filled. */
  readonly populated: boolean
  /** Whether a copy of its rows from before a migration serves in its place, until a sync has built it. */
  readonly standIn: boolean
  /** Bytes on disk with its indexes, if it is materialized. */
  readonly size: number | null
  readonly indexes: { readonly name: string; readonly definition: string; readonly handMade: boolean }[]
  /** When its last fill or refresh through this package began. */
  readonly lastRefresh: Date | null
  /** The tables and views that it reads, as `schema.name`. */
  readonly dependencies: string[]
}

/** What views that are not there yet will read, by their SQL. */
async function declaredReads(
  session: Session,
  views: readonly PlacedView[],
  queries: Queries,
): Promise<Map<string, string[]>> {
  const known = views.flatMap(({ key, target }) => {
    const query = queries.get(target)
    if (!query || query instanceof PgViewsError) return []
    return { key, query: { ...query, mentions: query.mentions.filter(({ role }) => role === 'source') } }
  })
  const nameHolders = await readNameHolders(
    session.read,
    known.flatMap(({ query }) => query.mentions.map(({ name }) => name)),
  )
  const resolve = resolver(await readSearchPath(session.readPlain), nameHolders, session.declared.keys())
  return new Map(known.map(({ key, query }) => [key, readsOf(query, resolve)]))
}

export async function viewStatuses(scope: Scope, options: SessionOptions): Promise<ViewStatus[]> {
  const queries = await queriesIn(scope)
  return withSession(scope, options, async (session) => {
    const current = await readCurrentState(session)
    const { declared, live, records } = current
    const views: Name[] = [...declared.values(), ...unclaimedRecords(session, current).orphans]
    const materialized = views.filter(({ key }) => live.get(key)?.materialized)
    const shapes = await readShapes(session.read, materialized)
    const sizes = await readSizes(session.read, materialized)
    const planned = await declaredReads(
      session,
      [...declared.values()].filter(({ key }) => !live.has(key)),
      queries,
    )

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
        size: sizes.get(key) ?? null,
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
