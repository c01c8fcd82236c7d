import type { RowFunction } from '../catalog/calls'
import type { Occupant } from '../catalog/names'
import type { ViewRecord } from '../catalog/records'
import type { Snapshot } from '../catalog/snapshots'
import type { LiveView } from '../catalog/views'
import type { PlacedView } from '../declare/declared-view'
import { PgViewsError, throwTogether } from '../errors/error'
import { byKey, display, type Name, named, qualified } from '../sql/name'
import type { Query } from '../sql/query'
import type { Redirection } from '../sql/redirect'
import { usesIn } from '../sql/words'
import { levels } from './graph'

/** What there is before an operation. */
export interface Survey {
  readonly declared: ReadonlyMap<string, PlacedView>
  /** The declared and recorded views that exist, and all views above them. */
  readonly live: ReadonlyMap<string, LiveView>
  readonly records: ReadonlyMap<string, ViewRecord>
}

/** What an operation asks for, by key. Sync, swap, clear and stepping aside differ only in this. */
export interface Intent {
  /** Declared views to bring to their declaration. Any other view keeps its definition. */
  readonly queries?: ReadonlyMap<string, Query>
  /** Views that were taken down and are to come back. */
  readonly down?: readonly Snapshot[]
  /** Materialized views to build anew, changed or not. */
  readonly rebuild?: ReadonlySet<string>
  readonly drop?: ReadonlySet<string>
  readonly force?: boolean
  /** Leaves the filling to the caller, and so builds nothing aside. Plain views then keep their OIDs. */
  readonly unfilled?: boolean
  /** Views whose classes need not match their queries. */
  readonly unmapped?: ReadonlySet<string>
  /** No other sync can run now, so an absent view is tried under its real name and nothing need point at a stand-in. */
  readonly hasTurn?: boolean
  /** A view that reads a rebuilt one only through a function is not rebuilt for that. */
  readonly rebuildsOnlyReaders?: boolean
}

/** One view that an operation has to consider. */
export interface Subject extends Name {
  readonly declared?: PlacedView
  readonly query?: Query
  /** The columns that the query has to return. */
  readonly mapped?: readonly string[]
  readonly live?: LiveView
  readonly down?: Snapshot
  /** The kind that it is to have. */
  readonly materialized: boolean
  /** The keys of the relations that its SQL is to read. */
  readonly reads: readonly string[]
  /** The keys of the views that it reads out of the SQL's sight. */
  readonly follows: readonly string[]
  /** The keys of the relations beneath the functions on a view's rows that it calls. */
  readonly boundTo?: readonly string[]
  /** To add to the search path when printed SQL is read back for it. */
  readonly operatorSchemas?: readonly string[]
}

/** Gives the key that a reference in SQL will mean once all views exist. */
export type Resolver = (...reference: Parameters<Redirection>) => string | undefined

/** A subject for a statement that is no part of a plan. */
export function bareSubject(
  view: Name & Pick<Subject, 'materialized' | 'operatorSchemas'>,
  declared?: PlacedView,
): Subject {
  return {
    ...named(view.schema, view.name),
    materialized: view.materialized,
    operatorSchemas: view.operatorSchemas,
    declared,
    reads: [],
    follows: [],
  }
}

/** What is to be built in place of those of these views that are stand-ins. */
export function standInsAmong(keys: Iterable<string>, { records, live }: Survey): Snapshot[] {
  return [...keys].flatMap((key) => {
    const down = records.get(key)?.down
    return down?.standIn && live.has(key) ? down : []
  })
}

/** What `PgViewsError.view` holds: the class's name, else the database's. */
export function labelOf(subject: Name & { readonly declared?: PlacedView }): string {
  return subject.declared?.target.name ?? display(subject)
}

export function titleOf(subject: Name & { readonly declared?: PlacedView }): string {
  return subject.declared ? `${labelOf(subject)} (${display(subject)})` : display(subject)
}

/** `toCome` are the keys of views that may not exist yet. */
export function resolver(
  searchPath: readonly string[],
  occupants: readonly Occupant[],
  toCome: Iterable<string>,
): Resolver {
  const relations = new Set([...toCome, ...occupants.flatMap(({ key, isType }) => (isType ? [] : key))])
  const types = new Set([...relations, ...occupants.map(({ key }) => key)])
  return ({ schema, name, role }) =>
    schema !== undefined
      ? qualified({ schema, name })
      : searchPath
          .map((candidate) => qualified({ schema: candidate, name }))
          .find((key) => (role === 'type' ? types : relations).has(key))
}

export function readsOf(query: Query, resolve: Resolver): string[] {
  const mentioned = query.mentions.filter(({ role }) => role !== 'qualifier')
  return [...new Set(mentioned.flatMap((mention) => resolve(mention) ?? []))]
}

/** Until a view exists, only its text tells which functions it calls. One that takes a view's rows gets them from that view. */
function sourcesOfCalls(
  sql: string | undefined,
  reads: readonly string[],
  functions: readonly RowFunction[],
): string[] {
  if (sql === undefined || functions.length === 0) return []
  const called = [...usesIn(sql)].flatMap(([use, { name }]) => (use === 'called' ? name : []))
  return functions.flatMap(({ name, takes, sources }) =>
    called.includes(name) && takes.every((key) => reads.includes(key)) ? sources : [],
  )
}

/** The subjects in levels, each reading only earlier ones. */
export function arrangeSubjects(
  survey: Survey,
  intent: Intent,
  resolve: Resolver,
  functions: readonly RowFunction[],
): Subject[][] {
  const down = byKey(intent.down ?? [])
  const wanted = [...survey.declared.values()].filter(
    ({ key }) => intent.queries?.has(key) || survey.live.has(key),
  )
  const subjects = byKey(
    [...byKey<Name>([...wanted, ...survey.live.values(), ...down.values()]).values()].map(
      ({ schema, name, key }): Subject => {
        const [declared, query, live] = [
          survey.declared.get(key),
          intent.queries?.get(key),
          survey.live.get(key),
        ]
        const before = down.get(key)?.standIn ? down.get(key) : (live ?? down.get(key))
        const reads = query ? readsOf(query, resolve) : before!.reads
        const sql = query?.sql ?? down.get(key)?.definition
        const boundTo = [...(live?.boundTo ?? []), ...sourcesOfCalls(sql, reads, functions)].filter(
          (source) => source !== key,
        )
        return {
          schema,
          name,
          key,
          declared,
          query,
          mapped: intent.unmapped?.has(key) ? [] : declared?.columns,
          live,
          down: down.get(key),
          materialized: (query ? declared! : before!).materialized,
          reads: [...new Set([...reads, ...boundTo])],
          boundTo,
          follows: declared?.follows ?? [],
        }
      },
    ),
  )

  const sorted = levels([...subjects.values()], ({ reads, follows }) =>
    [...reads, ...follows].flatMap((key) => subjects.get(key) ?? []),
  )
  if (!sorted.cycle) return sorted.levels
  throw new PgViewsError('DEPENDENCY_CYCLE', {
    view: labelOf(sorted.cycle[0]!),
    problem: `These views read each other in a cycle: ${sorted.cycle.map(titleOf).join(' -> ')}.`,
    nextStep:
      'Break the cycle in their SQL or dependencies. If a name means a table in another schema, qualify it.',
  })
}

export function nameTaken(subject: Subject, name: string, holder: string): PgViewsError {
  return new PgViewsError('NAME_TAKEN', {
    view: labelOf(subject),
    problem: `${titleOf(subject)} needs the name "${name}", which belongs to ${holder}.`,
    nextStep: 'Declare another name, or rename or drop that object yourself.',
  })
}

export function checkNamesAreFree(
  subjects: readonly Subject[],
  occupants: ReadonlyMap<string, Occupant>,
): void {
  throwTogether(
    subjects.flatMap((subject) => {
      const occupant = occupants.get(subject.key)
      return occupant && !occupant.isView ? nameTaken(subject, subject.name, occupant.description) : []
    }),
  )
}
