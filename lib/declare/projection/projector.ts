import type { NamingStrategyInterface } from 'typeorm'
import { MetadataUtils } from 'typeorm/metadata-builder/MetadataUtils'
import { didYouMean } from '../../errors/did-you-mean'
import { optionFaults } from '../../errors/option-rules'
import { type EntityInfo, type EntityLookup, listOf, type Report } from '../entities'
import type { Class } from '../options'
import { optionsOf } from '../registry'
import {
  asKey,
  databaseName,
  declaredFields,
  type Field,
  foreignKeyColumns,
  isKey,
  isStored,
  rootOf,
} from './fields'
import { inheritedProjection, parseProjected, type Projected, type ProjectionOptions } from './projection'

export interface ViewFields {
  readonly own: readonly Field[]
  readonly copied: readonly Field[]
  /** Each field that the view projects, with its source, even where the view declares that property itself. */
  readonly origins: readonly (readonly [EntityInfo, Field])[]
}

const OPTION_RULES = {
  omit: {
    expected: 'a list of properties',
    accepts: (value: unknown) => Array.isArray(value) && value.every((path) => typeof path === 'string'),
  },
}

function isWithin(path: string, wanted: string): boolean {
  return `${path}.`.startsWith(`${wanted}.`)
}

/** Works out which fields each view copies. It reads decorator arguments and changes none. */
export class Projector {
  /** The fields of each view. A view comes after those that it projects from. */
  readonly done = new Map<Class, ViewFields>()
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
      return { own, copied: [], origins: [] }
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
    const roots = new Set(own.map(({ path }) => rootOf(path)))
    const offeredBy = new Map<string, EntityInfo>()
    const copied = new Map<string, Field>()
    const origins: [EntityInfo, Field][] = []
    let first: EntityInfo | undefined

    for (const { source: reference, path, options } of this.entriesOf(view, report)) {
      const source = this.lookup.find(reference, 'projection', report)
      if (!source) continue
      first ??= source
      for (const field of options
        ? this.selectAllBut(source, options, report)
        : this.select(source, path, report)) {
        origins.push([source, field])
        if (roots.has(rootOf(field.path)) || names(field).some((name) => taken.has(name))) continue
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
    const projected = new Set(origins.flatMap(([source, { path }]) => (source === first ? path : [])))
    const keyNames = new Set(key.every(({ path }) => projected.has(path)) ? key.flatMap(names) : [])
    const inKey = (field: Field): boolean => names(field).some((name) => keyNames.has(name))
    const generated = new Set(origins.flatMap(([, field]) => (field.isGeneratedKey ? names(field) : [])))
    const asOwn = (field: Field): Field => ({
      ...(inKey(field) ? asKey(field, true) : field),
      isGeneratedKey: field.isGeneratedKey || names(field).some((name) => generated.has(name)),
    })
    return {
      own: own.map(asOwn),
      copied: [...copied.values()].map((field) => asKey(field, inKey(field))),
      origins,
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
        wanted === undefined || isWithin(path, wanted) || (relation && wanted.startsWith(`${path}.`)),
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

  /** Selects all fields but the omitted. Any mistake in `omit` is a fault, since it would show a hidden column. */
  private selectAllBut(source: EntityInfo, options: ProjectionOptions, report: Report): Field[] {
    const faults = optionFaults(options, OPTION_RULES)
    faults.forEach(report)
    const omit = faults.length > 0 ? [] : (options.omit ?? [])
    const { target, storage, name } = source
    const stored = this.fieldsOf(source)
    const paths = [...new Set([...stored, ...declaredFields(storage, target)].map(({ path }) => path))]
    for (const column of omit) {
      if (paths.some((path) => isWithin(path, column))) continue
      const nextStep = didYouMean(column, paths, `Its properties are ${paths.join(', ')}.`)
      report({ column, problem: `${name} has no column "${column}" to omit.`, nextStep })
    }
    const chosen = stored.filter(({ path }) => !omit.some((omitted) => isWithin(path, omitted)))
    return chosen.flatMap((field) => this.copyOf(field, stored))
  }

  /** A relation cannot reach an entity that TypeORM builds apart, so then its bare foreign key is copied. */
  private copyOf(field: Field, siblings: readonly Field[]): Field[] {
    const related = field.relation && this.relatedTo(field.relation)
    if (!field.relation || (related && this.lookup.isBuiltWithViews(related))) return [field]
    const mapped = siblings.map((sibling) => databaseName(sibling, this.naming))
    return this.foreignKey(field)
      .filter((column) => !mapped.includes(databaseName(column, this.naming)))
      .map((column) => ({ ...column, standsFor: field.path }))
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
