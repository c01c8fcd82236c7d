import type { DataSource, EntitySchema, ObjectLiteral, SelectQueryBuilder } from 'typeorm'

export type Class<Instance = object> = abstract new (...args: never[]) => Instance

/** A list, or for circular imports a function that returns it. */
export type LazyList<Item> = readonly Item[] | (() => readonly Item[])

// EntitySchema is invariant in its entity, so only its shape can stand for all of them.
export type EntityReference = Class | Pick<EntitySchema, '@instanceof'> | string

export type QueryResult =
  | string
  | SelectQueryBuilder<ObjectLiteral>
  | { readonly query: string; readonly parameters?: readonly unknown[] }

export type QuerySource = string | ((dataSource: DataSource) => QueryResult | Promise<QueryResult>)

export interface IndexOptions {
  readonly name?: string
  /** The SQL key list, such as `'lower(name), id DESC'`. */
  readonly on: string
  readonly unique?: boolean
  /** The index method, such as `'gin'`. */
  readonly using?: string
  /** The SQL condition of a partial index. */
  readonly where?: string
  /** Property or column names. */
  readonly include?: string | readonly string[]
  readonly tablespace?: string
}

export const PRIVILEGES = [
  'SELECT',
  'INSERT',
  'UPDATE',
  'DELETE',
  'TRUNCATE',
  'REFERENCES',
  'TRIGGER',
  'MAINTAIN',
] as const

/** `MAINTAIN` needs PostgreSQL 17. */
export type Privilege = (typeof PRIVILEGES)[number] | 'ALL'

export interface PgViewOptions {
  /** As in `ViewEntity`. `'reports.sales'` gives both schema and name. */
  readonly name?: string
  /** By default the data source's `schema`, else the connection's current one. Created if missing. */
  readonly schema?: string
  /** As in `ViewEntity`, where PostgreSQL has no use for it. */
  readonly database?: string
  /** One query. Without it the view is mapped and refreshable, but never created or dropped. */
  readonly sql?: QuerySource
  /** `ViewEntity`'s name for `sql`. */
  readonly expression?: QuerySource
  /** `false` leaves the view to your own migrations. */
  readonly synchronize?: boolean
  readonly materialized?: boolean
  /** Columns to copy: `'Customer.*'`, `'Customer.name'`, or an entity for all of its columns. */
  readonly projection?: LazyList<EntityReference>
  /** Views that this one reads in a way that its SQL does not show, such as inside a function. */
  readonly dependencies?: LazyList<EntityReference>
  /** `ViewEntity`'s name for `dependencies`. */
  readonly dependsOn?: LazyList<EntityReference>
  /** Refuses writes through TypeORM. Always so when materialized. */
  readonly readOnly?: boolean
  /** The view's description in the database. Left out, it stays as it is; `''` removes it. */
  readonly comment?: string
  /** For each role, or `PUBLIC`, exactly the privileges that it is to have. Roles that are not listed keep theirs. */
  readonly grants?: Readonly<Record<string, readonly Privilege[]>>
  /** PostgreSQL 15 and later. Left out, it stays as it is; `false` turns it off. */
  readonly securityInvoker?: boolean
  /** Left out, it stays as it is; `false` turns it off. */
  readonly securityBarrier?: boolean
  /** Left out, it stays as it is; `false` turns it off. `true` is `'cascaded'`. */
  readonly checkOption?: 'local' | 'cascaded' | 'LOCAL' | 'CASCADED' | boolean
  /** Materialized: a unique index on these properties or columns, as a concurrent refresh needs. */
  readonly concurrentIndex?: string | readonly string[]
  /** Materialized: indexes that `@Index` cannot express. */
  readonly indexes?: readonly IndexOptions[]
  /** Materialized: `false` leaves it empty when it is created or redefined, until the next refresh. */
  readonly withData?: boolean
  /** Materialized. */
  readonly tablespace?: string
  /**
   * Materialized: a refresh recomputes only the rows of the keys that writes have touched. The key is `key`
   * (properties or columns), else the class's key, else `concurrentIndex`.
   */
  readonly incremental?: boolean | { readonly key?: string | readonly string[] }
  /** Materialized: entities whose committed writes trigger a refresh. Needs `PgViewsSubscriber`. */
  readonly refreshOn?: LazyList<EntityReference>
  /**
   * Materialized: how old its data may get, in milliseconds or as a duration such as `'30s'`, `'5m'` or `'2h'`. It is at
   * least a second. Needs `pgViews(dataSource).start()`, or the command `worker`.
   */
  readonly maxLag?: number | string
  /** Materialized: how `maxLag` and `refreshOn` refresh it. By default concurrently, or by a swap if it has no unique index. */
  readonly refreshMode?: 'concurrently' | 'swap'
}
