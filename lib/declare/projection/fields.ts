import type { ColumnType, NamingStrategyInterface } from 'typeorm'
import type { ColumnMetadataArgs } from 'typeorm/metadata-args/ColumnMetadataArgs'
import type { EmbeddedMetadataArgs } from 'typeorm/metadata-args/EmbeddedMetadataArgs'
import type { JoinColumnMetadataArgs } from 'typeorm/metadata-args/JoinColumnMetadataArgs'
import type { MetadataArgsStorage } from 'typeorm/metadata-args/MetadataArgsStorage'
import type { RelationMetadataArgs } from 'typeorm/metadata-args/RelationMetadataArgs'
import { MetadataUtils } from 'typeorm/metadata-builder/MetadataUtils'
import type { Class } from '../options'
import { optionsOf } from '../registry'

/** A column or a relation as its decorator gave it, with the embedded objects that lead to it. */
export interface Field {
  readonly path: string
  readonly embeds: readonly EmbeddedMetadataArgs[]
  readonly column?: ColumnMetadataArgs
  readonly relation?: RelationMetadataArgs
  readonly joinColumns?: readonly JoinColumnMetadataArgs[]
  /** The field is a primary column whose value the database generates. */
  readonly isGeneratedKey?: boolean
  /** The path of a relation that could not be copied, if this field is that relation's bare foreign key. */
  readonly standsFor?: string
}

const DEFAULT_TYPES: Record<string, ColumnType> = {
  createDate: 'timestamp',
  updateDate: 'timestamp',
  version: 'int4',
  treeLevel: 'int4',
}

export function pathOf(embeds: Field['embeds'], propertyName: string): string {
  return [...embeds.map((embed) => embed.propertyName), propertyName].join('.')
}

/** The property that a path begins with. */
export function rootOf(path: string): string {
  return path.split('.')[0]!
}

/** Of two decorators on one property TypeORM heeds the first. On a view, `@PrimaryColumn` and `@ViewColumn` add up. */
function columnsOf(storage: MetadataArgsStorage, tree: ColumnMetadataArgs['target'][]): ColumnMetadataArgs[] {
  const columns = storage.filterColumns(tree)
  if (!optionsOf(tree[0])) return columns
  const all = storage.columns.filter(({ target }) => tree.includes(target))
  return columns.map((first) => {
    const both = all.filter(
      ({ target, propertyName }) => target === first.target && propertyName === first.propertyName,
    )
    if (both.length < 2 || !both.some(({ options }) => options.primary)) return first
    return { ...first, options: Object.assign({}, ...both.reverse().map(({ options }) => options)) }
  })
}

/** The columns and relations that a class, its ancestors and its embedded classes declare. */
export function declaredFields(
  storage: MetadataArgsStorage,
  target: Class | string,
  embeds: Field['embeds'] = [],
): Field[] {
  const tree = typeof target === 'string' ? [target] : MetadataUtils.getInheritanceTree(target)
  const columns = columnsOf(storage, tree).map((args) => {
    const generated = storage.findGenerated(args.target, args.propertyName)
    const type = generated?.strategy === 'uuid' ? 'uuid' : (args.options.type ?? DEFAULT_TYPES[args.mode])
    return {
      path: pathOf(embeds, args.propertyName),
      embeds,
      column: { ...args, options: { ...args.options, type } },
      isGeneratedKey: args.options.primary && (generated ?? args.options.default) !== undefined,
    }
  })
  const relations = storage.filterRelations(tree).map((relation) => ({
    path: pathOf(embeds, relation.propertyName),
    embeds,
    relation,
    joinColumns: storage.filterJoinColumns(relation.target, relation.propertyName),
  }))
  const embedded = storage
    .filterEmbeddeds(tree)
    .flatMap((embed) => declaredFields(storage, embed.type() as Class | string, [...embeds, embed]))
  return [...columns, ...relations, ...embedded]
}

/** The properties that an entity's own row holds. Unlike `declaredFields`, it needs no embedded class to be loaded. */
export function storedProperties(storage: MetadataArgsStorage, target: Class): string[] {
  const flat: MetadataArgsStorage = Object.create(storage, { embeddeds: { value: [] } })
  const embedded = storage.filterEmbeddeds(MetadataUtils.getInheritanceTree(target))
  return [
    ...declaredFields(flat, target)
      .filter(isStored)
      .map(({ path }) => path),
    ...embedded.map(({ propertyName }) => propertyName),
  ]
}

/** Whether the entity's own row holds the field. */
export function isStored({ column, relation, joinColumns }: Field): boolean {
  if (column) return column.mode !== 'virtual-property'
  return (
    relation!.relationType === 'many-to-one' ||
    (relation!.relationType === 'one-to-one' && joinColumns!.length > 0)
  )
}

export function isKey(field: Field): boolean {
  return field.column?.options.primary === true
}

export function asKey(field: Field, primary: boolean): Field {
  const { column } = field
  return column ? { ...field, column: { ...column, options: { ...column.options, primary } } } : field
}

export function databaseName({ column, embeds }: Field, naming: NamingStrategyInterface): string | undefined {
  const prefixes = embeds.flatMap(({ prefix = true, propertyName }) =>
    prefix === true ? propertyName : prefix || [],
  )
  return column && naming.columnName(column.propertyName, column.options.name, prefixes)
}

/** A relation's foreign key as plain columns, named as in the database. `related` is the other entity's fields. */
export function foreignKeyColumns(
  field: Field,
  related: readonly Field[],
  naming: NamingStrategyInterface,
): Field[] {
  const { relation, joinColumns = [], embeds } = field
  const referenced = joinColumns.flatMap(({ referencedColumnName }) => referencedColumnName ?? [])
  return related
    .filter(
      (other) => other.column && (referenced.length > 0 ? referenced.includes(other.path) : isKey(other)),
    )
    .map(({ path, column }) => {
      const given = joinColumns.find(
        ({ name, referencedColumnName = path }) => name && referencedColumnName === path,
      )
      const name = given?.name ?? naming.joinColumnName(relation!.propertyName, column!.propertyName)
      const options = { name, type: column!.options.type, nullable: true }
      return { path: pathOf(embeds, name), embeds, column: { ...column!, propertyName: name, options } }
    })
}
