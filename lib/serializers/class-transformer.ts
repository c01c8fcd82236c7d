// class-transformer is optional. It keeps its decorators' arguments in a storage that it does not export, and that
// NestJS's own PickType() reaches in the same way.
import { PgViewsError } from '../errors/error'

/* eslint-disable @typescript-eslint/no-require-imports -- decorators are synchronous, and the package may be absent */

interface Entry {
  readonly target: object
  readonly propertyName: string
  readonly options?: { readonly toClassOnly?: boolean; readonly toPlainOnly?: boolean }
}

interface TransformEntry extends Entry {
  readonly transformFn: (given: { value: unknown; obj: unknown; type: number }) => unknown
}

interface Storage {
  readonly _transformMetadatas: Map<object, Map<string, TransformEntry[]>>
  addExcludeMetadata(entry: Entry): void
  addExposeMetadata(entry: Entry): void
  addTypeMetadata(entry: Entry): void
  addTransformMetadata(entry: TransformEntry): void
  findExposeMetadata(target: object, property: string): Entry | undefined
  findTypeMetadata(target: object, property: string): Entry | undefined
  findTransformMetadatas(target: object, property: string, direction: number): TransformEntry[]
  getExcludedProperties(target: object, direction: number): string[]
  getExposedProperties(target: object, direction: number): string[]
  getStrategy(target: object): string
}

const [TO_CLASS, TO_PLAIN] = [0, 1]

/** Bundlers let a missing package pass only where its `require` stands directly in a `try`. */
function loadPackage(): { Exclude(): (target: object) => void } | undefined {
  try {
    return require('class-transformer')
  } catch {
    return undefined
  }
}

function* storages(): Generator<Storage> {
  try {
    yield require('class-transformer/cjs/storage').defaultMetadataStorage
    // This is the build that webpack gives to the application.
    yield require('class-transformer/esm5/storage').defaultMetadataStorage
  } catch {
    // The caller finds none.
  }
}

let found: { readonly isInstalled: boolean; readonly storage?: Storage } | undefined

function find(): NonNullable<typeof found> {
  const transformer = loadPackage()
  if (!transformer) return { isInstalled: false }
  class Probe {}
  transformer.Exclude()(Probe)
  for (const storage of storages())
    if (storage.getStrategy(Probe) === 'excludeAll') return { isInstalled: true, storage }
  return { isInstalled: true }
}

/** The storage that the application's decorators write to. */
function storage(): Storage | undefined {
  return (found ??= find()).storage
}

/** Nothing only if class-transformer is not installed. */
function requireStorage(): Storage | undefined {
  if (storage() || !found!.isInstalled) return storage()
  throw new PgViewsError('INVALID_DECLARATION', {
    problem:
      'The decorators of class-transformer cannot be read, so a view could show what @Exclude() hides.',
    nextStep: 'Install class-transformer 0.4 or later. In a bundle, mark it as external.',
  })
}

/** `@Exclude()` on a class hides each of its properties that has no `@Expose()`. */
function isHidden(from: Storage, target: object, property: string, direction: number): boolean {
  return (
    from.getExcludedProperties(target, direction).includes(property) ||
    (from.getStrategy(target) === 'excludeAll' &&
      !from.getExposedProperties(target, direction).includes(property))
  )
}

/** Hides `as` on `target` wherever `property` is hidden on `source`. */
export function copyExclusion(source: object, target: object, property: string, as = property): void {
  const from = requireStorage()
  if (!from) return
  const [toClassOnly, toPlainOnly] = [TO_CLASS, TO_PLAIN].map(
    (direction) =>
      isHidden(from, source, property, direction) ||
      from.getExcludedProperties(target, direction).includes(as),
  )
  if (toClassOnly || toPlainOnly)
    from.addExcludeMetadata({ target, propertyName: as, options: { toClassOnly, toPlainOnly } })
}

/** Makes `target` treat a property as `source` does. A decorator that `target` has wins, but what is hidden stays hidden. */
export function copyTransformerRules(source: object, target: object, property: string): void {
  const from = requireStorage()
  if (!from) return
  copyExclusion(source, target, property)
  const [expose, type] = [from.findExposeMetadata(source, property), from.findTypeMetadata(source, property)]
  if (expose && !from.findExposeMetadata(target, property)) from.addExposeMetadata({ ...expose, target })
  if (type && !from.findTypeMetadata(target, property)) from.addTypeMetadata({ ...type, target })

  for (const direction of [TO_CLASS, TO_PLAIN]) {
    if (from.findTransformMetadatas(target, property, direction).length > 0) continue
    const only = { toClassOnly: direction === TO_CLASS, toPlainOnly: direction === TO_PLAIN }
    // They run in the reverse of the order in which they are added.
    for (const entry of from.findTransformMetadatas(source, property, direction).reverse()) {
      from.addTransformMetadata({ ...entry, target, options: { ...entry.options, ...only } })
    }
  }
}

/** Converts a property's value after any `@Transform()` that its class has, so that those still get what they expect. */
export function convertLast(
  target: object,
  propertyName: string,
  { toPlain, toClass }: Record<'toPlain' | 'toClass', (value: unknown) => unknown>,
): void {
  const from = storage()
  if (!from) return
  const transformFn: TransformEntry['transformFn'] = ({ value, type }) =>
    (type === TO_PLAIN ? toPlain : toClass)(value)
  from.addTransformMetadata({ target, propertyName, transformFn, options: {} })
  const all = from._transformMetadatas.get(target)!.get(propertyName)!
  all.unshift(all.pop()!)
}

/** For a class of values: a copy keeps `field` under any options, and a plain copy keeps the value's `toJSON()`. */
export function keepAsValue(target: object, field: string): void {
  const from = storage()
  from?.addExposeMetadata({ target, propertyName: field, options: {} })
  const toJson = { target, propertyName: 'toJSON', options: { toPlainOnly: true } }
  from?.addExposeMetadata(toJson)
  from?.addTransformMetadata({
    ...toJson,
    transformFn: ({ value, obj }) => (value as () => unknown).bind(obj),
  })
}
