// class-transformer is optional. It keeps its decorators' arguments in a storage that it does not export, and that
// NestJS's own PickType() reaches in the same way.
import { PgViewsError } from '../errors/error'

/* eslint-disable @typescript-eslint/no-require-imports -- decorators are synchronous, and the package may be absent */

interface Entry {
  readonly target: object
  readonly propertyName?: string
  readonly typeFunction?: () => unknown
  readonly options?: {
    readonly toClassOnly?: boolean
    readonly toPlainOnly?: boolean
    readonly groups?: string[]
    readonly since?: number
    readonly until?: number
  }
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
const NO_TYPE = (): undefined => undefined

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
    // A build that is not installed has no storage to give.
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

/** The storage, or nothing if class-transformer is not installed. If it is and cannot be read, this throws. */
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

/** The functions of `convertLast`, which are not the user's. */
const conversions = new WeakSet<object>()

function hide(
  from: Storage,
  target: object,
  propertyName: string,
  isSecret: (direction: number) => boolean,
): void {
  const [toClassOnly, toPlainOnly] = [TO_CLASS, TO_PLAIN].map(
    (direction) =>
      isSecret(direction) || from.getExcludedProperties(target, direction).includes(propertyName),
  )
  if (toClassOnly || toPlainOnly)
    from.addExcludeMetadata({ target, propertyName, options: { toClassOnly, toPlainOnly } })
}

/** The rules that show a property only to some, or not as it is. */
function guardsOf(from: Storage, target: object, property: string): Entry[] {
  const exposure = from.findExposeMetadata(target, property)
  const { groups, since, until } = exposure?.options ?? {}
  const transforms = from.findTransformMetadatas(target, property, TO_PLAIN)
  return [
    ...((groups ?? since ?? until) === undefined ? [] : [exposure!]),
    ...transforms.filter(({ transformFn }) => !conversions.has(transformFn)),
  ]
}

/**
 * Hides `shownAs` on `target`, unless `source` always shows `property` just as it is. That is for rules that cannot be
 * copied. Those that `source` shares with `copiedFrom` do not count.
 */
export function hideIfGuarded(
  source: object,
  property: string,
  { target, shownAs, copiedFrom }: { target: object; shownAs: string; copiedFrom?: object },
): void {
  const from = requireStorage()
  if (!from) return
  const copied = copiedFrom ? guardsOf(from, copiedFrom, property) : []
  // Another @Type() may hide other properties of the value.
  const type = from.findTypeMetadata(source, property)
  const isRetyped =
    copiedFrom && type?.typeFunction !== NO_TYPE && type !== from.findTypeMetadata(copiedFrom, property)
  const isGuarded =
    Boolean(isRetyped) || guardsOf(from, source, property).some((guard) => !copied.includes(guard))
  hide(from, target, shownAs, (direction) => {
    return isHidden(from, source, property, direction) || (direction === TO_PLAIN && isGuarded)
  })
}

function copyExposure(from: Storage, source: object, target: object, property: string): void {
  const [given, own] = [from.findExposeMetadata(source, property), from.findExposeMetadata(target, property)]
  if (!given) return
  const { groups, since, until } = given.options ?? {}
  from.addExposeMetadata({
    ...given,
    target,
    options: own ? { groups, since, until, ...own.options } : given.options,
  })
}

function copyTransforms(
  from: Storage,
  source: object,
  target: object,
  property: string,
  direction: number,
): void {
  const present = from.findTransformMetadatas(target, property, direction)
  if (present.some(({ transformFn }) => !conversions.has(transformFn))) return
  const only = { toClassOnly: direction === TO_CLASS, toPlainOnly: direction === TO_PLAIN }
  // Transforms run in the reverse of the order in which they are added.
  for (const entry of from.findTransformMetadatas(source, property, direction).reverse()) {
    if (present.length === 0 || !conversions.has(entry.transformFn))
      from.addTransformMetadata({ ...entry, target, options: { ...entry.options, ...only } })
  }
}

/** Makes `target` treat a property as `source` does. A decorator that `target` has wins, but what is hidden stays hidden. */
export function copyTransformerRules(source: object, target: object, property: string): void {
  const from = requireStorage()
  if (!from) return
  hide(from, target, property, (direction) => isHidden(from, source, property, direction))
  copyExposure(from, source, target, property)
  const type = from.findTypeMetadata(source, property)
  if (type && !from.findTypeMetadata(target, property)) from.addTypeMetadata({ ...type, target })
  for (const direction of [TO_CLASS, TO_PLAIN]) copyTransforms(from, source, target, property, direction)
}

/**
 * Converts a property's value after any `@Transform()` that its class has, so that those still get what they expect. It
 * takes the place of an earlier conversion.
 */
export function convertLast(
  target: object,
  propertyName: string,
  { toPlain, toClass }: Record<'toPlain' | 'toClass', (value: unknown) => unknown>,
): void {
  const from = storage()
  if (!from) return
  const transformFn: TransformEntry['transformFn'] = ({ value, type }) =>
    (type === TO_PLAIN ? toPlain : toClass)(value)
  conversions.add(transformFn)
  const conversion = { target, propertyName, transformFn, options: {} }
  from.addTransformMetadata(conversion)
  const byProperty = from._transformMetadatas.get(target)!
  const others = byProperty.get(propertyName)!.filter((entry) => !conversions.has(entry.transformFn))
  byProperty.set(propertyName, [conversion, ...others])
}

/** Keeps `enableImplicitConversion` from making an instance of the property's type out of any object. */
export function convertOnlyExplicitly(target: object, propertyName: string): void {
  const from = storage()
  if (from && !from.findTypeMetadata(target, propertyName))
    from.addTypeMetadata({ target, propertyName, typeFunction: NO_TYPE })
}

/** For a class of values: a copy keeps `field` and no other under any options, and a plain copy keeps its `toJSON()`. */
export function keepAsValue(target: object, field: string): void {
  const from = storage()
  from?.addExcludeMetadata({ target, options: {} })
  from?.addExposeMetadata({ target, propertyName: field, options: {} })
  const toJson = { target, propertyName: 'toJSON', options: { toPlainOnly: true } }
  from?.addExposeMetadata(toJson)
  from?.addTransformMetadata({
    ...toJson,
    transformFn: ({ value, obj }) => (value as () => unknown).bind(obj),
  })
}
