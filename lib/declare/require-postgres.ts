import type { DataSource } from 'typeorm'
import { PgViewsError } from '../errors'

export function requirePostgres({ options }: DataSource): void {
  if (options.type === 'postgres') return
  throw new PgViewsError('INVALID_DECLARATION', {
    problem: `This data source is of type "${options.type}", and pgviews-typeorm needs PostgreSQL.`,
    nextStep: "List the views in a data source of type 'postgres'.",
  })
}
