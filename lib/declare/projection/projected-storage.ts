import type { ColumnOptions } from 'typeorm'
import type { MetadataArgsStorage } from 'typeorm/metadata-args/MetadataArgsStorage'
import type { Class } from '../options'
import { isReadOnlyView } from '../registry'
import { type Field, isKey, pathOf } from './fields'
import type { ViewFields } from './projector'

type Target = Class | string

/** The column options that only concern a table's DDL, and not how the column is read. */
const NOT_COPIED = [
  'default',
  'onUpdate',
  'generated',
  'generatedIdentity',
  'asExpression',
  'generatedType',
  'unique',
]

/** A substitute for an embedded class: it makes the same objects, but has only the columns given to it. */
function substituteFor(embedded: Target): Target {
  function Embedded(): object {
    return typeof embedded === 'string' ? {} : Reflect.construct(embedded, [])
  }
  Embedded.prototype = typeof embedded === 'string' ? Object.prototype : embedded.prototype
  return Embedded as unknown as Class
}

/** Makes TypeORM read a generated key back, by giving it a default. Marked as generated, it would ignore a given key. */
function readBack(view: Class, { isGeneratedKey }: Field): ColumnOptions {
  return isGeneratedKey && !isReadOnlyView(view) ? { default: () => 'DEFAULT' } : {}
}

function addFields(storage: MetadataArgsStorage, view: Class, fields: readonly Field[]): void {
  const holders = new Map<string, Target>()
  const holderOf = (embeds: Field['embeds']): Target => {
    const embed = embeds.at(-1)
    if (!embed) return view
    const path = pathOf(embeds, '')
    if (!holders.has(path)) {
      const holder = substituteFor(embed.type() as Target)
      holders.set(path, holder)
      storage.embeddeds.push({ ...embed, target: holderOf(embeds.slice(0, -1)), type: () => holder })
    }
    return holders.get(path)!
  }

  for (const field of fields) {
    const { embeds, column, relation, joinColumns = [] } = field
    const target = holderOf(embeds)
    if (column) {
      const kept = Object.entries(column.options).filter(([option]) => !NOT_COPIED.includes(option))
      const mode = column.mode === 'deleteDate' ? column.mode : 'regular'
      storage.columns.push({
        ...column,
        target,
        mode,
        options: { ...Object.fromEntries(kept), ...readBack(view, field) },
      })
    } else {
      const { propertyName, type, isLazy } = relation!
      storage.relations.push({ target, propertyName, type, isLazy, relationType: 'many-to-one', options: {} })
      storage.joinColumns.push(...joinColumns.map((joinColumn) => ({ ...joinColumn, target })))
    }
  }
}

/**
 * TypeORM's decorator arguments as if each view had declared its copied fields itself. The shared
 * storage stays as it is, since another data source may project the same class differently.
 */
export function projectedStorage(
  shared: MetadataArgsStorage,
  views: ReadonlyMap<Class, ViewFields>,
): MetadataArgsStorage {
  // Of two columns with one name TypeORM takes the first, so these go first to mark a class's own column as primary.
  const keys = [...views].flatMap(([target, { own }]) =>
    own
      .filter((field) => isKey(field) && field.embeds.length === 0)
      .map((field) => ({
        ...field.column!,
        target,
        options: { ...readBack(target, field), ...field.column!.options },
      })),
  )
  const storage: MetadataArgsStorage = Object.assign(Object.create(shared), {
    columns: [...keys, ...shared.columns],
    embeddeds: [...shared.embeddeds],
    relations: [...shared.relations],
    joinColumns: [...shared.joinColumns],
  })
  for (const [view, { copied }] of views) addFields(storage, view, copied)
  return storage
}
