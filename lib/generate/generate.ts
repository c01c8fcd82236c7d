import { findViews } from '../declare/declared-view'
import { readParts } from '../postgres/catalog/parts'
import type { SessionOptions } from '../postgres/session/session'
import type { Name } from '../postgres/sql/name'
import { loadParser } from '../postgres/sql/parser'
import { type Scope, withViewSession } from '../sync/operation/scope'
import { mappedRelations, type ViewSession } from '../sync/operation/view-session'
import { readUserViews } from './catalog'
import type { OutputFolder } from './folder'
import { ClassNames } from './names'
import { withoutPrefix } from './obstacles'
import { planClasses } from './plan-classes'
import { type ClassPlan, viewClass } from './view-class'

/** What `generate` did for one view. */
export interface GenerateResult {
  readonly schema: string
  readonly name: string
  readonly status: 'GENERATED' | 'SKIPPED'
  /** `null` if the view is skipped. */
  readonly className: string | null
  readonly file: string | null
  /** Why it is skipped, or what its class could not declare. */
  readonly reason: string
}

/** Plans the classes. A class's name depends neither on which views are asked for, nor on views that are newer. */
async function planAll(
  session: ViewSession,
  wanted: readonly string[] | undefined,
  folder: OutputFolder,
): Promise<Map<Name, ClassPlan | string>> {
  const all = await readUserViews(session.read)
  const mapped = mappedRelations(session)
  const entityNames = new Set(mapped.values())
  const names = new ClassNames(
    session.defaultSchema,
    (className) => entityNames.has(className) || folder.usesElsewhere(className),
  )
  const classNames = new Map(
    all
      .filter(({ key }) => !mapped.has(key))
      .map((view) => [view, names.next(view.schema, withoutPrefix(session, view))]),
  )

  const chosen = wanted
    ? findViews(wanted, all, { holder: 'The database', advice: "Name a view that is not an extension's." })
    : all.filter(({ key }) => !session.declared.has(key))
  const parts = await readParts(session.read, chosen)
  const obstacleTo = (view: Name): string | undefined => {
    if (mapped.has(view.key)) return `it has the class ${mapped.get(view.key)} already`
    if (parts.has(view.key)) return 'it is incremental, so some project has its class already'
    return folder.has(classNames.get(view)!)
      ? `${folder.fileOf(classNames.get(view)!)} exists already`
      : undefined
  }
  const obstacles = new Map(chosen.map((view) => [view, obstacleTo(view)]))
  const possible = chosen.filter((view) => !obstacles.get(view))
  const plans = await planClasses(session, new Map(possible.map((view) => [view, classNames.get(view)!])))
  return new Map(chosen.map((view) => [view, obstacles.get(view) ?? plans.get(view)!]))
}

/** Writes a class for each of these views, or for each that has none. It changes no database. */
export async function generateClasses(
  scope: Scope,
  wanted: readonly string[] | undefined,
  folder: OutputFolder,
  options: SessionOptions,
): Promise<GenerateResult[]> {
  await loadParser()
  const plans = await withViewSession(scope, options, (session) => planAll(session, wanted, folder))
  const sources = new Map<string, string>()
  const results = [...plans].map(([{ schema, name }, plan]): GenerateResult => {
    if (typeof plan === 'string')
      return { schema, name, status: 'SKIPPED', className: null, file: null, reason: plan }
    const { className } = plan
    const { source, remarks } = viewClass(plan)
    sources.set(className, source)
    const file = folder.fileOf(className)
    return { schema, name, status: 'GENERATED', className, file, reason: remarks.join('; ') }
  })
  folder.write(sources)
  return results
}
