import type { DataSource } from 'typeorm'
import { PgViewsError } from '../errors/error'
import type { Class, PgViewOptions } from './options'

const options = new WeakMap<object, PgViewOptions>()

export function setOptions(target: Class, given: PgViewOptions): void {
  options.set(target, given)
}

/** The options of a `@PgView` class as the user wrote them, not checked yet. Nothing for any other class. */
export function optionsOf(target: unknown): PgViewOptions | undefined {
  return options.get(target as object)
}

export function isReadOnlyView(target: unknown): boolean {
  const { readOnly, materialized } = optionsOf(target) ?? {}
  return Boolean(readOnly || materialized)
}

/** Only a PostgreSQL data source can have declared views. */
export function requirePostgres({ options }: DataSource): void {
  if (options.type === 'postgres') return
  throw new PgViewsError('INVALID_DECLARATION', {
    problem: `This data source is of type "${options.type}", and pgviews-typeorm needs PostgreSQL.`,
    nextStep: "List the views in a data source of type 'postgres'.",
  })
}
