import { findViews } from '../declare/declared-view'
import { readParts } from '../postgres/catalog/parts'
import { readRecords } from '../postgres/catalog/records'
import { readShapes } from '../postgres/catalog/shapes'
import { readViewsFrom } from '../postgres/catalog/views'
import { levels } from '../postgres/graph'
import type { SessionOptions } from '../postgres/session/session'
import { canonical } from '../postgres/sql/canonical'
import { byKey, type Name } from '../postgres/sql/name'
import { loadParser, SqlTextError, tryParsing } from '../postgres/sql/parser'
import { prepareQuery } from '../postgres/sql/query'
import { quoteLaterKeywords } from '../postgres/sql/words'
import { type Scope, withViewSession } from '../sync/operation/scope'
import { mappedRelations, type ViewSession } from '../sync/operation/view-session'
import { readDescribedViews, readUserViews, readWritableSchemas } from './catalog'
import type { OutputFolder } from './folder'
import { ClassNames } from './names'
import { nameObstacle, operatorObstacle, rightsObstacle, withoutPrefix } from './obstacles'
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

/** Chooses the prettily printed query if it means the same as the exact one. */
function queryOf(exact: string, pretty: string): string {
  const { sql } = prepareQuery(quoteLaterKeywords(exact))
  const same = (one: string): string => canonical(one, () => undefined)
  return exact === pretty || same(exact) === same(pretty) ? quoteLaterKeywords(pretty) : sql
}

/** A plan for each view's class, or the reason why there can be none. */
async function planClasses(
  session: ViewSession,
  classNames: ReadonlyMap<Name, string>,
): Promise<Map<Name, ClassPlan | string>> {
  const { readUnqualified, read, defaultSchema } = session
  const views = [...classNames.keys()]
  const [live, records] = [byKey(await readViewsFrom(read, views)), await readRecords(read, defaultSchema)]
  const [shapes, descriptions] = [
    await readShapes(readUnqualified, views),
    await readDescribedViews(readUnqualified, views),
  ]
  const orderly = new Set(levels([...live.keys()], (key) => live.get(key)!.reads).levels.flat())
  const writable = await readWritableSchemas(read)

  const planClass = (view: Name, className: string): ClassPlan | string => {
    const { key, schema } = view
    const [shape, described] = [shapes.get(key), descriptions.get(key)]
    if (!live.has(key) || !shape || !described) return 'it was dropped meanwhile'
    if (records.get(key)?.down?.standIn)
      return 'it is a stand-in that a migration left, with no query of its own'
    if (!orderly.has(key)) return 'it is on or above a cycle of views that read each other'
    return (
      nameObstacle(session, view, className) ??
      rightsObstacle(session, view, writable) ??
      operatorObstacle(described) ?? {
        className,
        name: withoutPrefix(session, view),
        schema: schema === defaultSchema ? undefined : schema,
        sql: queryOf(shape.definition, described.pretty),
        live: live.get(key)!,
        shape,
        described,
      }
    )
  }

  const plans = new Map<Name, ClassPlan | string>()
  for (const [view, className] of classNames) {
    const plan = tryParsing(() => planClass(view, className))
    plans.set(view, plan instanceof SqlTextError ? `its query cannot be declared: ${plan.message}` : plan)
    // The parser has to be loaded again after it ran out of stack.
    if (plan instanceof SqlTextError) await loadParser()
  }
  return plans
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
    const { source, remarks } = viewClass(plan, scope.dataSource.namingStrategy)
    sources.set(className, source)
    const file = folder.fileOf(className)
    return { schema, name, status: 'GENERATED', className, file, reason: remarks.join('; ') }
  })
  folder.write(sources)
  return results
}
