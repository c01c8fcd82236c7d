// @nestjs/swagger is never loaded. Its decorators leave reflect-metadata under these keys, and its compiler plugin
// gives each class a static method: in the class's own code under tsc, and by a later assignment in an SWC build.
const PROPERTY = 'swagger/apiModelProperties'
const PROPERTY_LIST = 'swagger/apiModelPropertiesArray'
const PLUGIN_METHOD = '_OPENAPI_METADATA_FACTORY'

/** The options of `@ApiProperty()`. */
type Description = Readonly<Record<string, unknown>>
type Descriptions = Record<string, Description>

interface Model {
  readonly prototype: object
  [PLUGIN_METHOD]?: () => Descriptions
}

function describedByPlugin(model: Model): Descriptions {
  const parent = Object.getPrototypeOf(model) as Model
  return { ...(parent.prototype && describedByPlugin(parent)), ...model[PLUGIN_METHOD]?.() }
}

/** Stands in for the plugin's method on one class, and amends what that gives. */
class Amendments {
  private static readonly byModel = new WeakMap<Model, Amendments>()
  /** Where each copied property comes from, and whether the class declares it again. */
  readonly copied = new Map<string, { readonly source: Model; readonly isDeclared: boolean }>()
  readonly schemas = new Map<string, Description>()
  private method?: () => Descriptions

  private constructor(model: Model) {
    if (Object.hasOwn(model, PLUGIN_METHOD)) this.method = model[PLUGIN_METHOD]
    const assign = (holder: Model, value: () => Descriptions): void => {
      if (holder === model) this.method = value
      else Object.defineProperty(holder, PLUGIN_METHOD, { value, configurable: true, writable: true })
    }
    Object.defineProperty(model, PLUGIN_METHOD, {
      configurable: true,
      get: () => this.describe.bind(this, this.method),
      // A subclass inherits this setter.
      set(this: Model, value: () => Descriptions) {
        assign(this, value)
      },
    })
  }

  static of(model: Model): Amendments {
    if (!this.byModel.has(model)) this.byModel.set(model, new Amendments(model))
    return this.byModel.get(model)!
  }

  /** `@ApiHideProperty()` leaves no trace, except that the plugin leaves the property out. */
  isHidden(property: string): boolean {
    return this.copied.get(property)!.isDeclared && this.method !== undefined && !this.method()[property]
  }

  private describe(method?: () => Descriptions): Descriptions {
    const found = { ...method?.() }
    for (const [property, { source }] of this.copied) {
      const description = describedByPlugin(source)[property]
      if (description && !this.isHidden(property)) found[property] ??= description
    }
    for (const [property, schema] of this.schemas)
      if (found[property]?.type) found[property] = { ...found[property], ...schema }
    return found
  }
}

function listed({ prototype }: Model): string[] {
  return Reflect.getMetadata(PROPERTY_LIST, prototype) ?? []
}

/** Documents a property on `target` as on `source`, unless `target` does that itself. */
export function copyApiProperty(source: Model, target: Model, property: string): void {
  const amendments = Amendments.of(target)
  const { isDeclared = Reflect.hasMetadata('design:type', target.prototype, property) } =
    amendments.copied.get(property) ?? {}
  amendments.copied.set(property, { source, isDeclared })
  for (const key of ['design:type', PROPERTY]) {
    const value: unknown = Reflect.getMetadata(key, source.prototype, property)
    if (value && !Reflect.hasMetadata(key, target.prototype, property))
      Reflect.defineMetadata(key, key === PROPERTY ? { ...value } : value, target.prototype, property)
  }
  const entry = `:${property}`
  if (listed(source).includes(entry) && !listed(target).includes(entry) && !amendments.isHidden(property))
    Reflect.defineMetadata(PROPERTY_LIST, [...listed(target), entry], target.prototype)
}

/** If the property is documented, before or after this call, it has `schema` where it would be `valueClass` or an object. */
export function documentAs(
  prototype: object,
  property: string,
  valueClass: { readonly name: string },
  schema: Description,
): void {
  const { schemas } = Amendments.of(prototype.constructor)
  const description: Description = Reflect.getMetadata(PROPERTY, prototype, property) ?? {}
  const { type = Object } = description
  // The plugin writes a type as `() => require('a path').Bits`.
  const isInferred =
    type === Object || type === valueClass || String(type).split(/[ .]/).at(-1) === valueClass.name
  if (isInferred || type === schemas.get(property)?.type)
    Reflect.defineMetadata(PROPERTY, { ...description, ...schema }, prototype, property)
  schemas.set(property, schema)
}
