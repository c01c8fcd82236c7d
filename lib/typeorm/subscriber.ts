import { type DataSource, type EntityMetadata, EventSubscriber, type InsertEvent } from 'typeorm'
import { PgViewsError } from '../errors/error'
import { checkOptions } from '../errors/option-rules'
import { MIGRATION_RULES, type MigrationOptions } from '../migrate/options'
import { afterCommit } from '../postgres/session/after-commit'
import { viewsOf } from './views-of'

type WriteEvent = Pick<InsertEvent<unknown>, 'manager' | 'queryRunner' | 'metadata'>

const configured = new WeakMap<object, MigrationOptions>()
const triggers = new WeakMap<EntityMetadata, (() => void)[]>()

/** For each view that a write to this table refreshes, the function that asks for that. */
function triggersOf(dataSource: DataSource, written: EntityMetadata): (() => void)[] {
  // A many-to-many relation is written to its junction table alone.
  const relations = dataSource.entityMetadatas.flatMap(({ manyToManyRelations }) => manyToManyRelations)
  const owners = relations.filter((relation) => relation.junctionEntityMetadata === written)
  const tables = [written, ...owners.map(({ entityMetadata }) => entityMetadata)].map(
    ({ tablePath }) => tablePath,
  )
  const { declared, background } = viewsOf(dataSource)
  return declared
    .filter(({ refreshOn }) =>
      refreshOn.some((entity) => tables.includes(dataSource.getMetadata(entity).tablePath)),
    )
    .map(({ target }) => background.request.bind(background, target))
}

function written({ manager: { connection: dataSource }, queryRunner, metadata }: WriteEvent): void {
  if (!triggers.has(metadata)) triggers.set(metadata, triggersOf(dataSource, metadata))
  for (const trigger of triggers.get(metadata)!) void afterCommit(dataSource, queryRunner, trigger)
}

/**
 * List it in `subscribers`. Views then step aside for migrations, a sync follows each migration run,
 * and `refreshOn` works.
 */
@EventSubscriber()
export class PgViewsSubscriber {
  /**
   * The subscriber with options for its syncs, in which `force` is on by default.
   *
   * @example
   * const subscribers = [PgViewsSubscriber.configure({ lockTimeout: 10_000 })]
   */
  static configure(options: MigrationOptions): typeof PgViewsSubscriber {
    checkOptions(options, MIGRATION_RULES)
    @EventSubscriber()
    class ConfiguredPgViewsSubscriber extends PgViewsSubscriber {}
    configured.set(ConfiguredPgViewsSubscriber, { ...options })
    return ConfiguredPgViewsSubscriber
  }

  /** @internal */
  readonly afterInsert = written
  /** @internal */
  readonly afterUpdate = written
  /** @internal */
  readonly afterRemove = written
  /** @internal */
  readonly afterSoftRemove = written
  /** @internal */
  readonly afterRecover = written
}

/** @internal This package's entries in a data source's `subscribers`. */
export function ownSubscribers({ options }: DataSource): (typeof PgViewsSubscriber)[] {
  const entries: unknown[] = Object.values(options.subscribers ?? [])
  if (entries.some((entry) => entry instanceof PgViewsSubscriber)) {
    throw new PgViewsError('INVALID_DATA_SOURCE', {
      problem: 'subscribers holds an instance of PgViewsSubscriber, which TypeORM ignores.',
      nextStep: 'List the class itself, or PgViewsSubscriber.configure({ … }).',
    })
  }
  return entries.filter(
    (entry): entry is typeof PgViewsSubscriber =>
      entry === PgViewsSubscriber ||
      (typeof entry === 'function' && entry.prototype instanceof PgViewsSubscriber),
  )
}

/** @internal The options that the subscriber is configured with. Nothing for a data source without it. */
export function migrationOptionsOf(dataSource: DataSource): MigrationOptions | undefined {
  const optionsOf = (subscriber: object | null): MigrationOptions =>
    subscriber ? (configured.get(subscriber) ?? optionsOf(Object.getPrototypeOf(subscriber))) : {}
  const subscribers = ownSubscribers(dataSource)
  return subscribers.length > 0 ? Object.assign({}, ...subscribers.map(optionsOf)) : undefined
}
