// Functions and policies that depend on a view that is made anew. A policy, and a function that only reads the view,
// is pointed at the new view in place. A function that takes or returns its rows has to be made anew as well.
import type { Policy, Routine, StoredFunction } from '../../postgres/catalog/dependents'
import type { Environment } from '../../postgres/catalog/environment'
import type { Snapshot } from '../../postgres/catalog/snapshots'
import { sourcesFirst } from '../../postgres/graph'
import { literal, text } from '../../postgres/sql/literal'
import { derivedName, identifier, type Name, named } from '../../postgres/sql/name'
import { redirect, type Redirection } from '../../postgres/sql/redirect'
import { meaningCheck, queryOfView, type Successor } from './meaning'
import { restoreAccess } from './statements'
import type { Step } from './step'
import type { ViewNode } from './view-node'

/** A function or a policy, and the first of the views that it depends on. */
interface Carried<Kind = Routine> {
  readonly routine: Kind
  readonly node: ViewNode
}

export interface RoutineSteps {
  /** Renames the old functions, before the views are renamed. */
  readonly setAside: Step[]
  /** Creates the new functions that need none of the views in `toCome`. Each is given once. */
  create(toCome: ReadonlySet<string>): Step[]
  /** Points all at the new views. It runs when those are there, and before the old ones are dropped. */
  readonly finish: Step[]
  /** The old functions that have to go before this old view can. Each is given once. */
  drop(key: string): Step[]
  /** The tables of the policies. */
  readonly tables: Name[]
}

/** Creates a function without checking its body, which may call one that is not there yet. `finish` checks them all. */
function unchecked(sql: string): string {
  return `SET LOCAL check_function_bodies = off; ${sql}\n; SET LOCAL check_function_bodies = on`
}

function defineFunction(routine: StoredFunction): string {
  return `CREATE OR REPLACE ${routine.kind} ${routine.key}${routine.definition}`
}

function renameFunction({ signature }: StoredFunction, { name }: Name): string {
  return `ALTER ROUTINE ${signature} RENAME TO ${identifier(name)}`
}

function alterPolicy({ name, table, using, check }: Policy): string {
  const clauses = [using && `USING (${using})`, check && `WITH CHECK (${check})`]
  return `ALTER POLICY ${identifier(name)} ON ${table.key} ${clauses.filter(Boolean).join(' ')}`
}

function oldName({ schema, signature }: StoredFunction): Name {
  return named(schema, derivedName('pgviews_old_function', signature))
}

function stepOf({ routine, node }: Carried, sql: string): Step {
  return { node, sql, restores: routine.what }
}

/** A policy's conditions as a query. */
function asQuery({ table, using, check }: Policy): string {
  return `SELECT 1 FROM ${table.key} WHERE (${using ?? 'true'}) AND (${check ?? 'true'})`
}

/** The steps that make a function or a policy again with `sql`, and check its meaning. `trial` stands for a policy. */
function remake(entry: Carried, sql: string, toCopies?: Redirection, trial?: Name): Step[] {
  const { routine } = entry
  const step = stepOf(entry, sql)
  if (routine.kind === 'POLICY') {
    const policy: Successor = ['pg_policy', `SELECT ${literal(routine.oid)}::oid`]
    return [
      step,
      ...meaningCheck(
        step,
        { ...routine, sql: asQuery(routine) },
        trial ? queryOfView(trial) : policy,
        toCopies,
      ),
    ]
  }
  const named = `SELECT p.oid FROM pg_proc p JOIN pg_namespace n ON n.oid = pronamespace
    WHERE (nspname, proname) = (${text(routine.schema)}, ${text(routine.name)})`
  return [
    step,
    ...meaningCheck(step, { ...routine, sql: defineFunction(routine) }, ['pg_proc', named], toCopies),
  ]
}

/**
 * A body that relies on its callers' search path may not pass PostgreSQL's check under ours. So `probe` tries that check
 * before anything changes, and `around` repeats it for the new function only if it passed.
 */
function bodyCheck(entry: Carried<StoredFunction>): { probe: Step; around(steps: Step[]): Step[] } {
  const passed = text(`pgviews_typeorm.checks_${entry.routine.oid}`)
  const internal = (sql: string): Step => ({ ...stepOf(entry, sql), isInternal: true })
  const probe = `BEGIN PERFORM set_config(${passed}, 'on', true); SET LOCAL check_function_bodies = on;
    EXECUTE ${text(defineFunction(entry.routine))};
    EXCEPTION WHEN syntax_error_or_access_rule_violation OR invalid_schema_name THEN PERFORM set_config(${passed}, 'off', true); END`
  return {
    probe: internal(`DO ${text(probe)}`),
    around: (steps) => [
      internal(`SELECT set_config('check_function_bodies', current_setting(${passed}), true)`),
      ...steps,
      internal('SET LOCAL check_function_bodies = on'),
    ],
  }
}

/** The functions and policies on these views, each once. A function comes before those that call it. */
function carriedBy(views: ReadonlyMap<ViewNode, Snapshot>): Carried[] {
  const all = [...views].flatMap(([node, { routines = [] }]) =>
    routines.map((routine) => ({ key: routine.oid, routine, node })),
  )
  const unique = all.filter(({ key }, position) => all.findIndex((other) => other.key === key) === position)
  return sourcesFirst(unique, ({ routine }) => routine.calls)
}

/** Gives the steps of the waiting functions that need no view in `toCome` nor another waiting one, and removes them. */
function takeReady<Entry extends Carried>(
  waiting: Set<Entry>,
  toCome: ReadonlySet<string>,
  steps: (entry: Entry) => Step[],
): Step[] {
  const isReady = ({ routine }: Entry): boolean =>
    ![...('rowTypes' in routine ? routine.rowTypes : []), ...routine.reads].some((key) => toCome.has(key)) &&
    ![...waiting].some((other) => other.routine !== routine && routine.calls.includes(other.routine.oid))
  return [...waiting].flatMap((entry) => (isReady(entry) && waiting.delete(entry) ? steps(entry) : []))
}

/** The steps for the functions and policies on `views`, which are those that are made anew, each as it was. */
export function routineSteps(views: ReadonlyMap<ViewNode, Snapshot>, environment: Environment): RoutineSteps {
  const keys = new Set([...views.keys()].map(({ key }) => key))
  const carried = carriedBy(views)
  const remade = carried.filter(
    (entry): entry is Carried<StoredFunction> =>
      entry.routine.kind !== 'POLICY' && entry.routine.rowTypes.some((key) => keys.has(key)),
  )
  const [waiting, common] = [new Set(remade), new Set(remade)]
  const checks = new Map(
    remade.flatMap((entry) => (entry.routine.body ? [[entry as Carried, bodyCheck(entry)]] : [])),
  )
  const finish = (entry: Carried): Step[] => {
    const { routine } = entry
    if (routine.kind === 'POLICY') return remake(entry, alterPolicy(routine))
    const access = restoreAccess(`ROUTINE ${routine.signature}`, routine, environment).map(({ sql }) => sql)
    const restored = remade.some((other) => other === entry) ? [...access, ...routine.notes] : []
    const steps = remake(entry, defineFunction(routine))
    return [...(checks.get(entry)?.around(steps) ?? steps), ...restored.map((sql) => stepOf(entry, sql))]
  }
  return {
    setAside: [
      ...Array.from(checks.values(), ({ probe }) => probe),
      ...remade.map((entry) => stepOf(entry, renameFunction(entry.routine, oldName(entry.routine)))),
    ],
    create: (toCome) =>
      takeReady(waiting, toCome, (entry) => [stepOf(entry, unchecked(defineFunction(entry.routine)))]),
    finish: carried.flatMap(finish),
    drop: (key) =>
      [...common].reverse().flatMap((entry) => {
        const { rowTypes, reads } = entry.routine
        const goes = [...rowTypes, ...reads].includes(key) && common.delete(entry)
        return goes ? stepOf(entry, `DROP ROUTINE ${oldName(entry.routine).key}`) : []
      }),
    tables: carried.flatMap(({ routine }) => (routine.kind === 'POLICY' ? routine.table : [])),
  }
}

/**
 * Tries them on copies of the views, to be rolled back. Each call gives the steps for those that need none of the
 * views that are still to come. A function keeps its name, by which its body and its callers know it.
 */
export function routineTrials(
  views: ReadonlyMap<ViewNode, Snapshot>,
  toCopies: Redirection,
  trialName: (schema: string) => Name,
): (toCome: ReadonlySet<string>) => Step[] {
  const waiting = new Set(carriedBy(views))
  const trialSteps = (entry: Carried): Step[] => {
    const { routine, node } = entry
    if (routine.kind !== 'POLICY') {
      const setAside = stepOf(entry, renameFunction(routine, trialName(routine.schema)))
      return [
        setAside,
        ...remake(entry, unchecked(redirect(defineFunction(routine), toCopies).sql), toCopies),
      ]
    }
    // A policy is tried as a view, since ALTER POLICY would lock its table.
    const trial = trialName(node.schema)
    return remake(
      entry,
      `CREATE VIEW ${trial.key} AS ${redirect(asQuery(routine), toCopies).sql}`,
      toCopies,
      trial,
    )
  }
  return (toCome) => takeReady(waiting, toCome, trialSteps)
}
