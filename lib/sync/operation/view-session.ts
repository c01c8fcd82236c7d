import type { EntityMetadata } from 'typeorm'
import type { DeclaredView, PlacedViews } from '../../declare/declared-view'
import type { Monitor } from '../../postgres/session/monitor'
import type { Session } from '../../postgres/session/session'
import { named } from '../../postgres/sql/name'
import type { KnownViews } from '../plan/request'

/** What all operations on one data source share. */
export interface SharedState {
  /** The views among its entities, once it is initialized. */
  readonly declared: readonly DeclaredView[]
  readonly monitor: Monitor
  /** One of its migrations holds the advisory locks that keep syncs and refreshes out. */
  isMigrating: boolean
  /** The views as its last refresh found them. A job that goes by them checks its view under its locks. */
  lastSeen?: KnownViews
  /** The roles as which it has run a view's query. */
  readonly checkedOwners: Set<string>
}

/** A session that knows the data source's views. */
export type ViewSession = Session & PlacedViews & { readonly shared: SharedState }

/** The keys of the relations that the data source's entities map, each with the entity's name. */
export function mappedRelations({ dataSource, defaultSchema }: ViewSession): Map<string, string> {
  const keyOf = ({ schema, tableName }: EntityMetadata): string =>
    named(schema ?? defaultSchema, tableName).key
  return new Map(dataSource.entityMetadatas.map((entity) => [keyOf(entity), entity.name]))
}
