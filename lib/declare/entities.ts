import { type DataSource, EntitySchema } from 'typeorm'
import { EntitySchemaTransformer } from 'typeorm/entity-schema/EntitySchemaTransformer'
import type { MetadataArgsStorage } from 'typeorm/metadata-args/MetadataArgsStorage'
import { didYouMean } from '../errors/did-you-mean'
import { type Fault, messageOf } from '../errors/error'
import { namesOf } from '../postgres/sql/name'
import type { Class, LazyList } from './options'

export type Report = (fault: Fault) => void

/** An entity, a view or an entity schema, and where its decorators' arguments are. */
export interface EntityInfo {
  readonly name: string
  readonly target: Class | string
  readonly storage: MetadataArgsStorage
}

/** The entities that one data source's views can refer to. */
export class EntityLookup {
  private readonly byReference = new Map<unknown, EntityInfo>()
  private readonly listed: EntityInfo[]

  constructor(
    dataSource: DataSource,
    readonly storage: MetadataArgsStorage,
    classes: readonly unknown[],
  ) {
    const entities = new Set([...classes, ...Object.values(dataSource.options.entities ?? [])])
    const tables = new Set<unknown>(storage.tables.map(({ target }) => target))
    this.listed = [...entities]
      .filter((entity) => entity instanceof EntitySchema || tables.has(entity))
      .map((entity) => this.register(entity as Class | EntitySchema))
  }

  /** Whether TypeORM builds this source together with the data source's decorated classes. */
  isBuiltWithViews(source: EntityInfo): boolean {
    return source.storage === this.storage && this.listed.includes(source)
  }

  isListed(source: EntityInfo): boolean {
    return this.listed.includes(source)
  }

  /** Looks up an entity. A name must be one of the data source's entities, while a class or a schema may be any. */
  find(reference: unknown, option: string, report: Report): EntityInfo | undefined {
    const known = this.byReference.get(reference)
    if (known) return known
    if (reference instanceof EntitySchema || this.storage.tables.some(({ target }) => target === reference)) {
      return this.register(reference as Class | EntitySchema)
    }
    if (reference === undefined) {
      report({
        problem: `${option} holds undefined.`,
        nextStep: `For a circular import, write ${option}: () => [...].`,
      })
      return undefined
    }

    const matches = this.listed.filter(({ name }) => name === reference)
    if (matches.length === 1) return matches[0]
    const name = typeof reference === 'function' ? reference.name : String(reference)
    const names = typeof reference === 'string' ? namesOf(this.listed) : []
    report(
      matches.length > 1
        ? {
            problem: `${option} names "${name}", and several entities are called that.`,
            nextStep: 'Pass the class.',
          }
        : {
            problem: `${option} names "${name}", which is not an entity of this data source.`,
            nextStep: didYouMean(name, names, 'Declare it as an entity, and list it in entities.'),
          },
    )
    return undefined
  }

  private register(entity: Class | EntitySchema): EntityInfo {
    const source =
      entity instanceof EntitySchema
        ? {
            name: entity.options.name,
            target: (entity.options.target as Class | undefined) ?? entity.options.name,
            storage: new EntitySchemaTransformer().transform([entity]),
          }
        : { name: entity.name, target: entity, storage: this.storage }
    this.byReference.set(entity, source).set(source.target, source)
    return source
  }
}

export function listOf<Item>(
  list: LazyList<Item> | undefined,
  option: string,
  report: Report,
): readonly Item[] {
  try {
    const items = typeof list === 'function' ? list() : (list ?? [])
    if (Array.isArray(items)) return items
    report({ problem: `The ${option} function did not return a list.`, nextStep: 'Write () => [...].' })
  } catch (cause) {
    report({
      problem: `The ${option} function failed: ${messageOf(cause)}.`,
      nextStep: 'Write () => [...].',
      cause,
    })
  }
  return []
}
