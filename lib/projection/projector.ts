import type { NamingStrategyInterface } from 'typeorm'
import { MetadataUtils } from 'typeorm/metadata-builder/MetadataUtils'
import { type EntityInfo, type EntityLookup, listOf, type Report } from '../declare/entities'
import type { Class } from '../declare/options'
import { optionsOf } from '../declare/registry'
import { didYouMean } from '../errors/did-you-mean'
import { asKey, databaseName, declaredFields, type Field, foreignKeyColumns, isKey, isStored } from './fields'
import { inheritedProjection, parseProjected, type Projected } from './projection'

export interface ViewFields {
  readonly own: readonly Field[]
  readonly copied: readonly Field[]
}

/** Works out which fields each view copies. It reads decorator arguments and changes none. */
export class Projector {
  private readonly done = new Map<unknown, ViewFields>()
  private readonly underway = new Set<unknown>()

  constructor(
    private readonly lookup: EntityLookup,
    private readonly naming: NamingStrategyInterface,
    private readonly reporterFor: (view: Class) => Report,
  ) {}

  project(view: Class): ViewFields {
    if (this.done.has(view)) return this.done.get(view)!
    const own = declaredFields(this.lookup.storage, view)
    if (this.underway.has(view)) {
      this.reporterFor(view)({
        problem: 'Its projection leads back to itself.',
        nextStep: 'Project from the table.',
      })
      return { own, copied: [] }
    }
    this.underway.add(view)
    const fields = this.combine(view, own)
    this.underway.delete(view)
    this.done.set(view, fields)
    return fields
  }

  private combine(view: Class, own: readonly Field[]): ViewFields {
    const report = this.reporterFor(view)
    const names = (field: Field): string[] => [
      field.path,
      `column ${databaseName(field, this.naming) ?? field.path}`,
    ]
    const taken = new Set(own.flatMap(names))
    const roots = new Set(own.map(({ path }) => path.split('.')[0]))
    const offeredBy = new Map<string, EntityInfo>()
    const copied = new Map<string, Field>()
    const projected = new Set<string>()
    let first: EntityInfo | undefined

    for (const { source: reference, path } of this.entriesOf(view, report)) {
      const source = this.lookup.find(reference, 'projection', report)
      if (!source) continue
      first ??= source
      for (const field of this.select(source, path, report)) {
        if (source === first) projected.add(field.path)
        if (roots.has(field.path.split('.')[0]) || names(field).some((name) => taken.has(name))) continue
        const rival = names(field)
          .map((name) => offeredBy.get(name) ?? source)
          .find((other) => other !== source)
        if (rival) {
          report({
            column: field.path,
            problem: `${rival.name} and ${source.name} both offer "${field.path}".`,
            nextStep: 'Project it from one of them, or declare it on the class.',
          })
        }
        for (const name of names(field)) offeredBy.set(name, source)
        copied.set(field.path, field)
      }
    }

    const key = first && !own.some(isKey) ? this.fieldsOf(first).filter(isKey) : []
    const keyNames = new Set(key.every(({ path }) => projected.has(path)) ? key.flatMap(names) : [])
    const inKey = (field: Field): boolean => names(field).some((name) => keyNames.has(name))
    return {
      own: own.map((field) => (inKey(field) ? asKey(field, true) : field)),
      copied: [...copied.values()].map((field) => asKey(field, inKey(field))),
    }
  }

  private entriesOf(view: Class, report: Report): Projected[] {
    const listed = MetadataUtils.getInheritanceTree(view)
      .reverse()
      .flatMap((ancestor) => listOf(optionsOf(ancestor)?.projection, 'projection', report))
    return [...inheritedProjection(view), ...listed.map(parseProjected)]
  }

  private fieldsOf({ target, storage }: EntityInfo): Field[] {
    if (!optionsOf(target)) return declaredFields(storage, target).filter(isStored)
    const { own, copied } = this.project(target as Class)
    return [...own, ...copied].filter(isStored)
  }

  private select(source: EntityInfo, wanted: string | undefined, report: Report): Field[] {
    const fields = this.fieldsOf(source)
    const chosen = fields.filter(
      ({ path, relation }) =>
        wanted === undefined ||
        `${path}.`.startsWith(`${wanted}.`) ||
        (relation && wanted.startsWith(`${path}.`)),
    )
    if (chosen.length > 0 || wanted === undefined)
      return chosen.flatMap((field) => this.copyOf(field, chosen))

    const foreignKey = fields.flatMap((field) => this.foreignKey(field)).filter(({ path }) => path === wanted)
    const paths = fields.map(({ path }) => path)
    if (foreignKey.length === 0) {
      report({
        column: wanted,
        problem: `${source.name} has no column "${wanted}" to project.`,
        nextStep: didYouMean(wanted, paths, `Its properties are ${paths.join(', ')}.`),
      })
    }
    return foreignKey
  }

  /** A relation cannot reach an entity that TypeORM builds apart, so then its bare foreign key is copied. */
  private copyOf(field: Field, siblings: readonly Field[]): Field[] {
    const related = field.relation && this.relatedTo(field.relation)
    if (!field.relation || (related && this.lookup.isBuiltWithViews(related))) return [field]
    const mapped = siblings.map((sibling) => databaseName(sibling, this.naming))
    return this.foreignKey(field).filter((column) => !mapped.includes(databaseName(column, this.naming)))
  }

  private relatedTo({ type }: NonNullable<Field['relation']>): EntityInfo | undefined {
    return this.lookup.find(
      typeof type === 'function' ? (type as () => unknown)() : type,
      'a relation',
      () => {},
    )
  }

  private foreignKey(field: Field): Field[] {
    const related = field.relation && this.relatedTo(field.relation)
    return related ? foreignKeyColumns(field, this.fieldsOf(related), this.naming) : []
  }
}
