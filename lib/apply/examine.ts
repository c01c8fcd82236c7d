import { isDeepStrictEqual } from 'node:util'
import { readShapes, type Shape } from '../catalog/shapes'
import { PgViewsError } from '../errors'
import { columnMisfit, columnMismatches, type Finding } from '../plan/finding'
import { createStep } from '../plan/step'
import { type Intent, labelOf, type Resolver, type Subject, titleOf } from '../plan/subject'
import { mergeOptions } from '../plan/view-options'
import { type Name, qualified } from '../sql/name'
import type { Redirection } from '../sql/redirect'
import { type IndexedTrial, indexForms } from './index-forms'
import { sameDefinitions } from './same-definitions'
import type { Session } from './session'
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
  return { name, steps: [createStep(subject, name, storage, before?.definition, standIn)] }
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
      const redirected =
        subject.reads.some((source) => standIns.has(source)) && !subject.live?.boundTo?.length
      trials.set(subject, trialOf(session, subject, live, redirected ? standIn : undefined, hasTurn))
    }
    for (const [subject, { name }] of trials) real.push(name === subject && !subject.materialized)
    const tried = await runTrials(session, trials, {
      definitions: due.some(({ live, down }) => live ?? down),
    })
    for (const [subject, fault] of tried.faults) {
      faults.push(fault)
      if (subject.query || !subject.live) failed.add(subject.key)
    }
    for (const [subject, trial] of tried.shapes) judge(subject, trial, trials.get(subject)!.name)
  }

  const same = await sameDefinitions(session, shapes, (reference) => realNames.get(qualified(reference)))
  const indexes = await indexForms(session, indexed)
  const findings = [...shapes].map(([subject, shape]): [string, Finding] => [
    subject.key,
    { sameDefinition: same.has(subject), indexForms: indexes.forms.get(subject) ?? [], ...shape },
  ])
  const onlyCreates = !drop?.size && !rebuild?.size && subjects.every(({ down }) => !down)
  const isReal = onlyCreates && real.length > 0 && real.every(Boolean)
  return { findings: new Map(findings), faults: [...faults, ...indexes.faults], isReal }
}
