import { getMetadataArgsStorage } from 'typeorm'
import { bitStringTransformer, loadSerializing } from '../../bits/transformer'
import { copyTransformerRules, hideIfGuarded } from '../../serializers/class-transformer'
import { copyApiProperty } from '../../serializers/swagger'
import type { Class } from '../options'
import { optionsOf } from '../registry'
import { rootOf, storedProperties } from './fields'
import { inheritedProjection, parseProjected } from './projection'
import type { ViewFields } from './projector'

/** A property of a source, and its name on the view. They differ where a foreign key stands for a relation. */
interface Copied {
  readonly property: string
  readonly shownAs: string
}

/** Under single-table inheritance a row is serialized by its own class, which may hide more than the parent does. */
function childEntitiesOf(parent: Class): Class[] {
  return getMetadataArgsStorage()
    .tables.filter(
      ({ type, target }) => type === 'entity-child' && (target as Class).prototype instanceof parent,
    )
    .map(({ target }) => target as Class)
}

/** Makes projected properties serialize, and show in Swagger, as they do on their source. */
function copyDecorations(source: Class, view: Class, properties: readonly Copied[]): void {
  const children = childEntitiesOf(source)
  for (const { property, shownAs } of properties) {
    if (property === shownAs) {
      copyTransformerRules(source, view, property)
      copyApiProperty(source, view, property)
    } else hideIfGuarded(source, property, { target: view, shownAs })
    for (const child of children)
      hideIfGuarded(child, property, { target: view, shownAs, copiedFrom: source })
  }
}

/** What a view projects from classes, as far as that can be told without a data source. */
function knownProjection(view: object): (readonly [source: Class, property: string])[] {
  const listed = optionsOf(view)?.projection
  const entries = [...inheritedProjection(view), ...(Array.isArray(listed) ? listed.map(parseProjected) : [])]
  return entries.flatMap(({ source, path, options }) => {
    if (typeof source !== 'function') return []
    const all = (): string[] => [
      ...storedProperties(getMetadataArgsStorage(), source as Class),
      ...knownProjection(source).map(([, property]) => property),
    ]
    return (path === undefined ? all() : [rootOf(String(path))])
      .filter((property) => ![options?.omit].flat().includes(property))
      .map((property) => [source as Class, property] as const)
  })
}

/** Copies what is known at decoration time, since DTOs and API documents are made before a data source initializes. */
export function copyKnownDecorations(view: Class): void {
  for (const [source, property] of knownProjection(view))
    copyDecorations(source, view, [{ property, shownAs: property }])
}

function copyFromOrigins(view: Class, origins: ViewFields['origins']): void {
  for (const entity of new Set(origins.map(([one]) => one))) {
    const { target: source } = entity
    if (typeof source !== 'function') continue
    const properties = origins
      .filter(([one]) => one === entity)
      .map(([, { path, standsFor = path }]) => ({ property: rootOf(standsFor), shownAs: rootOf(path) }))
    copyDecorations(source, view, properties)
  }
}

/** `views` must come after the views that they project from. */
export function decorateViews(views: ReadonlyMap<Class, ViewFields>): void {
  for (const [view, { own, origins }] of views) {
    for (const { column, embeds, path } of own) {
      if (embeds.length === 0 && column?.options.transformer === bitStringTransformer)
        loadSerializing().serialize(view.prototype, path)
    }
    copyFromOrigins(view, origins)
  }
}
