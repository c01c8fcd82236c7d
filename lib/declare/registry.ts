import type { DataSource } from 'typeorm'
import { PgViewsError } from '../errors/error'
import type { DeclaredView } from './declared-view'
import type { Class, PgViewOptions } from './options'

const options = new WeakMap<object, PgViewOptions>()
const declared = new WeakMap<DataSource, readonly DeclaredView[]>()

export function setOptions(target: Class, given: PgViewOptions): void {
  options.set(target, given)
}

/** The options as the user wrote them, not checked yet. Nothing for what is not a `@PgView`. */
export function optionsOf(target: unknown): PgViewOptions | undefined {
  return options.get(target as object)
}

export function setDeclaredViews(dataSource: DataSource, views: readonly DeclaredView[]): void {
  declared.set(dataSource, views)
}

/** The views among a data source's entities, once it is initialized. */
export function declaredViews(dataSource: DataSource): readonly DeclaredView[] {
  return declared.get(dataSource) ?? []
}

/** Only a PostgreSQL data source can have declared views. */
export function requirePostgres({ options }: DataSource): void {
  if (options.type === 'postgres') return
  throw new PgViewsError('INVALID_DECLARATION', {
    problem: `This data source is of type "${options.type}", and pgviews-typeorm needs PostgreSQL.`,
    nextStep: "List the views in a data source of type 'postgres'.",
  })
}
