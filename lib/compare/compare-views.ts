import { isDeepStrictEqual } from 'node:util'
import { readFunctionCallers } from '../catalog/calls'
import { readShapes, type Shape } from '../catalog/shapes'
import { readSnapshots } from '../catalog/snapshots'
import { PgViewsError } from '../errors/error'
import { columnMisfit, columnMismatches, type Finding } from '../plan/comparison'
import { routineRehearsal } from '../plan/routines'
import { createStep } from '../plan/step'
import { type Intent, labelOf, type Resolver, type Subject, titleOf } from '../plan/view-node'
import { mergeOptions } from '../plan/view-options'
import { tryGroups } from '../session/run-steps'
import type { Session } from '../session/session'
import { fromKey, type Name, qualified } from '../sql/name'
import { redirect, type Redirection } from '../sql/redirect'
import { type IndexedTrial, indexForms } from './index-forms'
import { sameDefinitions } from './same-definitions'
import { runTrials, type Trial, trialName } from './trials'

export interface Examination {
  readonly findings: ReadonlyMap<string, Finding>
  readonly faults: readonly PgViewsError[]
  /** The only changes are new plain views, and their trials are those very views. */
  readonly isReal: boolean
}

function trialOf(
  session: Session,
  subject: Subject,
  live: Shape | undefined,
  standIn: Redirection | undefined,
  hasTurn: boolean,
): Trial {
  const { query, declared, down } = subject
  const name = hasTurn && query && !subject.live ? subject : trialName(query ? subject.schema : session.home)
  const storage = query
    ? {
        materialized: declared!.materialized,
        options: mergeOptions({}, declared!.options),
        tablespace: declared!.tablespace,
      }
    : { materialized: false }
  const before = down?.standIn ? down : (live ?? down)
  return {
    name,
    steps: [createStep(subject, name, storage, query ? undefined : before!.definition, standIn)],
  }
}

/** So that the views that call a function on a reshaped view's rows are tried on its new rows. What fails here fails again later. */
async function tryFunctions(
  session: Session,
  reshaped: readonly Subject[],
  toTrials: Redirection,
): Promise<void> {
  const snapshots = await readSnapshots(
    session.read,
    reshaped.map(({ live }) => live!),
  )
  const views = new Map(reshaped.map((subject) => [subject, snapshots.get(subject.key)!]))
  if (views.size > 0)
    await tryGroups(session, new Map([[views, routineRehearsal(views, toTrials, trialName)(new Set())]]))
}

/** An aliased trial gets its real name first, so that an alias which only repeats that name is then left out. */
function repoint(definition: string, realName: Redirection, to: Redirection): string {
  const { sql } = redirect(definition, (reference) => (reference.aliased ? realName(reference) : undefined))
  return redirect(sql, (reference) => {
    const real = realName(reference)
    return to(real ? { schema: real.schema, name: real.name, role: reference.role } : reference) ?? real
  }).sql
}

function unsupported(session: Session, subject: Subject): PgViewsError[] {
  if (!subject.query || !subject.declared!.options.security_invoker || session.environment.version >= 150000)
    return []
  const problem = `${titleOf(subject)} has securityInvoker, which needs PostgreSQL 15.`
  return [
    new PgViewsError('INVALID_DECLARATION', {
      view: labelOf(subject),
      problem,
      nextStep: 'Remove it, or upgrade the server.',
    }),
  ]
}

/**
 * Lets PostgreSQL judge the queries, by creating them as trial views; none is run. A trial reads the
 * real sources, except where their columns are about to change: there it reads their trials.
 * The caller rolls all this back, unless it `isReal`.
 */
export async function examine(
  session: Session,
  levels: readonly (readonly Subject[])[],
  resolve: Resolver,
  { hasTurn = false, drop, rebuild }: Intent,
): Promise<Examination> {
  const subjects = levels.flat()
  const faults = subjects.flatMap((subject) => unsupported(session, subject))
  if (faults.length > 0) return { findings: new Map(), faults, isReal: false }

  const liveShapes = await readShapes(
    session.read,
    subjects.filter(({ query, live }) => query && live),
  )
  const shapes = new Map<Subject, Pick<Finding, 'trial' | 'live'>>()
  const realNames = new Map<string, Name>()
  const indexed: IndexedTrial[] = []
  const standIns = new Map<string, Name>()
  const incompatible = new Set<string>()
  const failed = new Set<string>()
  const standIn: Redirection = (reference) => standIns.get(resolve(reference)!)

  const real: boolean[] = []
  const isPrinted = subjects.some(({ live, down }) => live ?? down)
  const bound = new Set(subjects.flatMap(({ boundTo = [] }) => boundTo))

  const judge = (subject: Subject, trial: Shape, name: Name): void => {
    const live = liveShapes.get(subject.key)
    const mismatches = subject.query ? columnMismatches(subject, trial.columns) : []
    faults.push(...mismatches)
    shapes.set(subject, { trial, live })
    realNames.set(name.key, subject)
    if (subject.query && subject.declared!.indexes.length > 0 && mismatches.length === 0) {
      indexed.push({
        subject,
        view: name,
        existing: [...(live?.indexes ?? []), ...(subject.down?.indexes ?? [])],
      })
    }
    if (name !== subject && !isDeepStrictEqual(live?.columns, trial.columns)) standIns.set(subject.key, name)
    if (live && columnMisfit(live.columns, trial.columns)) incompatible.add(subject.key)
  }

  for (const level of levels) {
    for (const { key, reads } of level) if (reads.some((source) => failed.has(source))) failed.add(key)
    const due = level.filter(
      ({ key, query, down, reads }) =>
        !failed.has(key) && (query || down || reads.some((source) => incompatible.has(source))),
    )
    const unread = due.filter(({ key, live }) => live && !liveShapes.has(key))
    for (const [key, shape] of await readShapes(session.read, unread)) liveShapes.set(key, shape)

    const trials = new Map<Subject, Trial>()
    for (const subject of due) {
      const live = liveShapes.get(subject.key)
      const redirected = subject.reads.some((source) => standIns.has(source))
      trials.set(subject, trialOf(session, subject, live, redirected ? standIn : undefined, hasTurn))
    }
    for (const [subject, { name }] of trials) real.push(name === subject && !subject.materialized)
    const tried = await runTrials(session, trials, {
      definitions: isPrinted,
    })
    for (const [subject, fault] of tried.faults) {
      faults.push(fault)
      if (subject.query || !subject.live) failed.add(subject.key)
    }
    for (const [subject, trial] of tried.shapes) judge(subject, trial, trials.get(subject)!.name)
    await tryFunctions(
      session,
      due.filter(({ key, live }) => live && standIns.has(key) && bound.has(key)),
      standIn,
    )
  }

  const realName: Redirection = (reference) => {
    const subject = realNames.get(qualified(reference))
    return subject?.key === qualified(reference) ? undefined : subject
  }
  const same = await sameDefinitions(session, shapes, realName)
  const tried = [...shapes.values()].map(({ trial }) => fromKey(trial.key))
  const callers = subjects.some(({ follows }) => follows.length > 0)
    ? await readFunctionCallers(session.read, tried)
    : undefined
  const indexes = await indexForms(session, indexed)
  const findings = [...shapes].map(([subject, shape]): [string, Finding] => [
    subject.key,
    {
      ...shape,
      sameDefinition: same.has(subject),
      indexForms: indexes.forms.get(subject) ?? [],
      printQuery: (to) => repoint(shape.trial.definition, realName, to),
      callsFunctions: callers?.has(shape.trial.key) ?? false,
    },
  ])
  const onlyCreates = !drop?.size && !rebuild?.size && subjects.every(({ down }) => !down)
  const isReal = onlyCreates && real.length > 0 && real.every(Boolean)
  return { findings: new Map(findings), faults: [...faults, ...indexes.faults], isReal }
}
