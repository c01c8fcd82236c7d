// @nestjs/swagger is never loaded. Its decorators leave reflect-metadata under these keys, and its compiler plugin
// gives each class a static method.
const PROPERTY = 'swagger/apiModelProperties'
const PROPERTY_LIST = 'swagger/apiModelPropertiesArray'
const PLUGIN_METHOD = '_OPENAPI_METADATA_FACTORY'

type Descriptions = Record<string, unknown>

interface Model {
  readonly prototype: object
  [PLUGIN_METHOD]?: () => Descriptions
}

/** For each class, where each of its copied properties comes from. */
const origins = new WeakMap<Model, Map<string, Model>>()

function describedByPlugin(model: Model): Descriptions {
  const parent = Object.getPrototypeOf(model) as Model
  return { ...(parent.prototype && describedByPlugin(parent)), ...model[PLUGIN_METHOD]?.() }
}

/** The plugin's method may be added to the source later, so it is asked only when Swagger asks. */
function followPlugin(target: Model): Map<string, Model> {
  if (origins.has(target)) return origins.get(target)!
  const copied = new Map<string, Model>()
  const own = target[PLUGIN_METHOD]?.bind(target)
  const value = (): Descriptions => {
    const entries = [...copied].map(([property, source]) => [property, describedByPlugin(source)[property]])
    return { ...Object.fromEntries(entries.filter(([, description]) => description)), ...own?.() }
  }
  Object.defineProperty(target, PLUGIN_METHOD, { value, configurable: true, writable: true })
  return origins.set(target, copied).get(target)!
}

function listed({ prototype }: Model): string[] {
  return Reflect.getMetadata(PROPERTY_LIST, prototype) ?? []
}

/** Documents a property on `target` as on `source`, unless `target` does that itself. */
export function copyApiProperty(source: Model, target: Model, property: string): void {
  followPlugin(target).set(property, source)
  for (const key of ['design:type', PROPERTY]) {
    const value: unknown = Reflect.getMetadata(key, source.prototype, property)
    if (value && !Reflect.hasMetadata(key, target.prototype, property))
      Reflect.defineMetadata(key, key === PROPERTY ? { ...value } : value, target.prototype, property)
  }
  const entry = `:${property}`
  if (listed(source).includes(entry) && !listed(target).includes(entry))
    Reflect.defineMetadata(PROPERTY_LIST, [...listed(target), entry], target.prototype)
}

/** If the property is documented, before or after this call, it is a string where it would be `valueClass` or an object. */
export function documentAsString(
  prototype: object,
  property: string,
  valueClass: { readonly name: string },
): void {
  const description: { type?: unknown } = Reflect.getMetadata(PROPERTY, prototype, property) ?? {}
  const { type = Object } = description
  // The plugin writes `() => require('a path inside this package').Bits`, which would fail if it were called.
  if (type === Object || type === valueClass || String(type).endsWith(`.${valueClass.name}`))
    Reflect.defineMetadata(PROPERTY, { ...description, type: String }, prototype, property)
}
