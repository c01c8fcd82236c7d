import { getMetadataArgsStorage } from 'typeorm'
import type { Class } from '../declare/options'
import { optionsOf } from '../declare/registry'
import { copyExclusion, copyTransformerRules } from '../serializers/class-transformer'
import { copyApiProperty } from '../serializers/swagger'
import { rootOf, storedProperties } from './fields'
import { inheritedProjection, parseProjected } from './projection'
import type { ViewFields } from './projector'

/** Makes a projected property serialize, and show in Swagger, as it does on its source. */
export function copyDecorations(source: Class, view: Class, property: string): void {
  copyTransformerRules(source, view, property)
  copyApiProperty(source, view, property)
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

/** DTOs and API documents are made from a class before any data source has initialized. The rest follows then. */
export function copyKnownDecorations(view: Class): void {
  for (const [source, property] of knownProjection(view)) copyDecorations(source, view, property)
}

/** `views` must come after the views that they project from. */
export function copyAllDecorations(views: ReadonlyMap<Class, ViewFields>): void {
  for (const [view, { origins }] of views) {
    for (const [{ target }, { path, standsFor = path }] of origins) {
      if (typeof target !== 'function') continue
      if (rootOf(standsFor) === rootOf(path)) copyDecorations(target, view, rootOf(path))
      else copyExclusion(target, view, standsFor, path)
    }
  }
}
