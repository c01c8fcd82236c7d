import { type EntitySchema, ViewEntity } from 'typeorm'
import type { Class, PgViewOptions } from '../declare/options'
import { inheritedProjection } from '../declare/projection/projection'
import { setOptions } from '../declare/registry'
import { PgViewsError } from '../errors/error'

export type PgMaterializedViewOptions = Omit<PgViewOptions, 'materialized'>
type Decorator = (target: Class) => void

/** @internal */
export function schemaRefusal(view: string): PgViewsError {
  return new PgViewsError('INVALID_DECLARATION', {
    view,
    problem: `${view}: PgView works on a class, and not on an EntitySchema or its target.`,
    nextStep:
      'List the class itself in entities. It can take the columns of a schema through the projection option.',
  })
}

/** The decorator. Options are checked only when a data source initializes, so that all faults are reported together. */
function register(
  first: string | PgViewOptions | undefined,
  second?: PgViewOptions,
  fixed?: PgViewOptions,
): Decorator {
  const options = { ...(typeof first === 'string' ? { ...second, name: first } : first), ...fixed }
  const given = (value: unknown): string | undefined => (typeof value === 'string' ? value : undefined)
  const dot = given(options.name)?.indexOf('.') ?? -1
  return (target) => {
    if (typeof target !== 'function')
      throw schemaRefusal((target as EntitySchema | undefined)?.options?.name ?? String(target))
    setOptions(target, options)
    if (options.projection || inheritedProjection(target).length > 0) {
      // eslint-disable-next-line @typescript-eslint/no-require-imports -- loaded on first use, and a decorator is synchronous
      const lazy: typeof import('../declare/projection/decorations') = require('../declare/projection/decorations')
      lazy.copyKnownDecorations(target)
    }
    ViewEntity({
      name: given(options.name)?.slice(dot + 1),
      schema: dot > 0 ? options.name!.slice(0, dot) : given(options.schema),
      materialized: options.materialized,
      // Keeps TypeORM's schema builder, and so migration:generate, away from the view and its indexes.
      synchronize: false,
    })(target)
  }
}

/**
 * Declares a class as a PostgreSQL view that `sync` keeps up to date. Use it as a decorator or call it.
 *
 * @example
 * PgView({ projection: [Customer], sql: 'SELECT * FROM customer WHERE is_preferred' })(PreferredCustomer)
 */
export function PgView(options?: PgViewOptions): Decorator
/** Declares a class as the PostgreSQL view `name`. */
export function PgView(name: string, options?: PgViewOptions): Decorator
export function PgView(first?: string | PgViewOptions, second?: PgViewOptions): Decorator {
  return register(first, second)
}

/** Declares a class as a materialized view: `PgView` with `materialized: true`. */
export function PgMaterializedView(options?: PgMaterializedViewOptions): Decorator
/** Declares a class as the materialized view `name`. */
export function PgMaterializedView(name: string, options?: PgMaterializedViewOptions): Decorator
export function PgMaterializedView(
  first?: string | PgMaterializedViewOptions,
  second?: PgMaterializedViewOptions,
): Decorator {
  return register(first, second, { materialized: true })
}
