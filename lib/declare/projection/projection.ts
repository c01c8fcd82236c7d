import { BaseEntity, type EntitySchema } from 'typeorm'
import type { Class } from '../options'

/** One entry of a projection: a source, and a property path in it. No path means all its columns. */
export interface Projected {
  readonly source: unknown
  readonly path?: string
  /** What `Projection()` got in place of a list of properties. It is checked when a data source initializes. */
  readonly options?: ProjectionOptions
}

export interface ProjectionOptions<Key extends string = string> {
  /** The properties to leave out. All other columns are copied. */
  readonly omit: readonly Key[]
}

type Data<Entity> = {
  [Key in keyof Entity as Entity[Key] extends (...args: never[]) => unknown ? never : Key]: Entity[Key]
}

type Base<Entity, Properties> = Entity extends BaseEntity
  ? // eslint-disable-next-line @typescript-eslint/no-explicit-any -- the only signature that TypeScript takes for a mixin
    typeof BaseEntity & (new (...args: any[]) => Properties)
  : new () => Properties

const bases = new WeakMap<object, readonly Projected[]>()

/**
 * A base class that copies an entity's columns to a view, and gives it their types.
 * If the entity is a `BaseEntity`, so is the view.
 *
 * @example
 * class CustomerName extends Projection(Customer, ['id', 'name']) {}
 */
export function Projection<Entity>(entity: Class<Entity> | EntitySchema<Entity>): Base<Entity, Data<Entity>>
/** A base class with just these properties of the entity. */
export function Projection<Entity, Key extends keyof Entity & string>(
  entity: Class<Entity> | EntitySchema<Entity>,
  properties: readonly Key[],
): Base<Entity, Pick<Entity, Key>>
/** A base class with all columns of the entity but these. */
export function Projection<Entity, Key extends keyof Entity & string>(
  entity: Class<Entity> | EntitySchema<Entity>,
  options: ProjectionOptions<Key>,
): Base<Entity, Omit<Data<Entity>, Key>>
export function Projection(source: unknown, choice?: readonly string[] | ProjectionOptions): unknown {
  const active = typeof source === 'function' && source.prototype instanceof BaseEntity
  const base = active ? class ProjectionBase extends BaseEntity {} : class ProjectionBase {}
  const isList = Array.isArray(choice) || typeof choice === 'string'
  const entries = isList
    ? [choice as string[]].flat().map((path) => ({ source, path }))
    : [{ source, options: (choice ?? undefined) as ProjectionOptions | undefined }]
  bases.set(base, entries)
  return base
}

/** What a class projects through the `Projection()` that it extends. */
export function inheritedProjection(target: object | null): readonly Projected[] {
  return target ? (bases.get(target) ?? inheritedProjection(Object.getPrototypeOf(target))) : []
}

export function parseProjected(entry: unknown): Projected {
  if (typeof entry !== 'string' || !entry.includes('.')) return { source: entry }
  const path = entry.slice(entry.indexOf('.') + 1)
  return { source: entry.slice(0, entry.indexOf('.')), path: path === '*' ? undefined : path }
}
