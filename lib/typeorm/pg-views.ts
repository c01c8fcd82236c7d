import type { DataSource, EntityManager } from 'typeorm'
import { requirePostgres } from '../declare/registry'
import { PgViewsError } from '../errors/error'
import type { PgViews } from './api'
import { viewsOf } from './views-of'

/**
 * The one handle of a data source, which need not be initialized yet. Given an entity manager, the
 * handle works inside that manager's transaction.
 *
 * @example
 * await pgViews(dataSource).refresh(CustomerSpend, { swap: true })
 */
export function pgViews(source: DataSource | EntityManager): PgViews {
  const manager = source as Partial<EntityManager> | undefined
  const dataSource = (manager?.connection ?? source) as DataSource | undefined
  if (!dataSource?.driver) {
    throw new PgViewsError('INVALID_DATA_SOURCE', {
      problem: 'pgViews() got no data source.',
      nextStep: 'Pass a DataSource or an EntityManager.',
    })
  }
  requirePostgres(dataSource)
  // eslint-disable-next-line @typescript-eslint/no-require-imports -- loaded on first use, and this call is synchronous
  const { Handle } = require('./handle') as typeof import('./handle')
  const views = viewsOf(dataSource)
  return manager!.queryRunner ? new Handle(views, manager!.queryRunner) : (views.handle ??= new Handle(views))
}
