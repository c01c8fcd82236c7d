import { didYouMean } from '../errors/did-you-mean'
import { PgViewsError, throwTogether } from '../errors/error'
import { byKey, display, type Name, named, namesOf, type Reference } from '../postgres/sql/name'
import type { Class, PgViewOptions, QuerySource } from './options'

export interface DeclaredIndex {
  readonly name: string
  readonly unique: boolean
  /** From `USING` up to, not including, `WHERE`. */
  readonly body: string
  readonly where: string | null
  readonly tablespace: string | null
  /** The columns that the index lists by name, as opposed to those inside its SQL. */
  readonly columns: readonly string[]
}

/** A class's declaration, checked and with every name resolved, for one data source. */
export interface DeclaredView extends Reference {
  readonly target: Class
  readonly materialized: boolean
  /** The `sql` option. Absent if this package only maps the view, and never creates or drops it. */
  readonly source?: QuerySource
  readonly columns: readonly string[]
  /** By column, the properties that are declared as numbers, and that TypeORM fills with whatever the driver gives. */
  readonly numberProperties: ReadonlyMap<string, string>
  readonly dependencies: readonly Class[]
  /** The PostgreSQL view options that the class mentions; `null` turns one off. */
  readonly options: Readonly<Record<string, string | null>>
  /** The privileges by role; `null` is PUBLIC. */
  readonly grants: ReadonlyMap<string | null, readonly string[]>
  /** `''` means that it is to have none. */
  readonly comment?: string
  readonly indexes: readonly DeclaredIndex[]
  /** The columns of its key, if it is incremental. */
  readonly incremental?: readonly string[]
  readonly withData: boolean
  readonly tablespace: string | null
  readonly readOnly: boolean
  /** The entities that trigger a refresh: classes, or the names of entity schemas that have no class. */
  readonly refreshOn: readonly (Class | string)[]
  /** In milliseconds. */
  readonly maxLag?: number
  readonly refreshMode?: PgViewOptions['refreshMode']
}

/** A declared view, once a connection has told which schema is the default. */
export interface PlacedView extends DeclaredView, Name {
  readonly schema: string
  /** The keys of `dependencies`. */
  readonly dependencyKeys: readonly string[]
}

/** The declared views of a data source, on a connection that has told its default schema. */
export interface PlacedViews {
  /** The schema of `pgviews_metadata`, and of views that name none. */
  readonly defaultSchema: string | null
  readonly declared: ReadonlyMap<string, PlacedView>
  /** The declared views that this package creates and drops. It only maps the others. */
  readonly managed: ReadonlyMap<string, PlacedView>
}

/** A class, a class name, or a database name with or without its schema. */
export type ViewReference = Class | string

/** The views that a call names. Nothing means all. */
export type ViewSelection = ViewReference | readonly ViewReference[] | undefined

export function nameClashes(views: readonly DeclaredView[]): PgViewsError[] {
  const owners = new Map<string, string>()
  return views.flatMap(({ target, schema, name, indexes }) =>
    [name, ...namesOf(indexes)].flatMap((claimed) => {
      const { key } = named(schema ?? '', claimed)
      const owner = owners.get(key)
      owners.set(key, target.name)
      if (owner === undefined) return []
      return new PgViewsError('INVALID_DECLARATION', {
        problem: `${owner} and ${target.name} both use the name ${display({ schema, name: claimed })}.`,
        nextStep: 'Give each view and index a name of its own.',
        view: target.name,
      })
    }),
  )
}

export function placeViews(
  views: readonly DeclaredView[],
  defaultSchema: string,
): Omit<PlacedViews, 'defaultSchema'> {
  const names = new Map(views.map((view) => [view.target, named(view.schema ?? defaultSchema, view.name)]))
  const placed = views.map((view) => {
    const dependencyKeys = view.dependencies.map((target) => names.get(target)!.key)
    return Object.assign({ dependencyKeys }, view, names.get(view.target)!)
  })
  throwTogether(nameClashes(placed))
  return { declared: byKey(placed), managed: byKey(placed.filter(({ source }) => source !== undefined)) }
}

/** Finds the one candidate that each reference means, and throws `UNKNOWN_VIEW` if there is none or several. */
export function findViews<View extends Name & { readonly target?: Class }>(
  references: ViewReference | readonly ViewReference[],
  candidates: readonly View[],
  { holder = 'This data source', advice = 'Name a class that has @PgView and is among its entities.' } = {},
): View[] {
  const spellings = (view: View): unknown[] => [view.target, view.target?.name, view.name, display(view)]
  const found = [references].flat().map((reference) => {
    const [match, other] = candidates.filter((view) => reference && spellings(view).includes(reference))
    if (match && !other) return match
    if (typeof reference === 'object' && reference !== null) {
      throw new PgViewsError('INVALID_OPTION', {
        problem: 'An object was given where a view belongs.',
        nextStep: 'Options go second; pass undefined first for all views.',
      })
    }
    const view = typeof reference === 'function' ? reference.name : String(reference)
    const names = candidates.flatMap(spellings).filter((spelling) => typeof spelling === 'string')
    throw new PgViewsError('UNKNOWN_VIEW', {
      view,
      problem: match ? `"${view}" could mean several views.` : `${holder} has no view "${view}".`,
      nextStep: match
        ? `Add the schema, as in ${display(match)}.`
        : didYouMean(view, typeof reference === 'string' ? names : [], advice),
    })
  })
  return [...new Set(found)]
}
