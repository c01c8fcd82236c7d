import { readFunctionCallers, readRowFunctions } from '../catalog/calls'
import { readMissingSchemas, readOccupants, readSearchPath } from '../catalog/names'
import { readRecords } from '../catalog/records'
import { readSnapshots, type Snapshot } from '../catalog/snapshots'
import { readViewsFrom } from '../catalog/views'
import { examine } from '../compare/compare-views'
import { trialName } from '../compare/trials'
import { throwTogether } from '../errors/error'
import { type Change, changeFor } from '../plan/change'
import { decide } from '../plan/decide'
import { lossesIn, unseenIn } from '../plan/losses'
import type { Step } from '../plan/step'
import { rehearsalFor, type Steps, stepsFor } from '../plan/steps'
import {
  arrangeSubjects,
  bareSubject,
  checkNamesAreFree,
  type Intent,
  resolver,
  type Subject,
  type Survey,
} from '../plan/view-node'
import { runQuickSteps } from '../session/run-steps'
import type { Session } from '../session/session'
import { byKey, identifier, type Name } from '../sql/name'

export interface Plan extends Steps {
  readonly survey: Survey
  readonly intent: Intent
  /** Sources first. */
  readonly changes: readonly Change[]
  /** The views that the swap replaces or drops, as the plan found them. */
  readonly snapshots: ReadonlyMap<string, Snapshot>
  /** It needs `force` and has none, so it has no steps. */
  readonly blocked: boolean
  /** Its new views and schemas exist already: their trials were kept, to spare creating them twice. */
  readonly created: boolean
}

export async function readSurvey(session: Session, also: readonly Name[] = []): Promise<Survey> {
  const { declared, read, home } = session
  const records = await readRecords(read, home)
  const live = await readViewsFrom(read, [...declared.values(), ...records.values(), ...also])
  return { declared, records, live: byKey(live) }
}

async function schemaSteps(session: Session, survey: Survey, intent: Intent): Promise<Step[]> {
  const absent = [...(intent.queries?.keys() ?? [])]
    .filter((key) => !survey.live.has(key))
    .map((key) => survey.declared.get(key)!)
  if (absent.length === 0) return []
  // CREATE SCHEMA IF NOT EXISTS would need the right to create one even when it is there.
  const missing = await readMissingSchemas(session.read, [
    ...absent.map(({ schema }) => schema),
    session.home,
  ])
  return missing.map((schema) => {
    const declared = absent.find((view) => view.schema === schema) ?? absent[0]!
    return { subject: bareSubject(declared, declared), sql: `CREATE SCHEMA ${identifier(schema)}` }
  })
}

function namesInPlay({ declared }: Survey, { queries, down = [] }: Intent): string[] {
  return [
    ...[...(queries ?? [])].flatMap(([key, { mentions }]) => [
      declared.get(key)!,
      ...declared.get(key)!.indexes,
      ...mentions,
    ]),
    ...down,
  ].map(({ name }) => name)
}

/** Which views call functions matters only to one that has `dependencies`. */
async function callersAmong({ read }: Session, subjects: readonly Subject[]): Promise<ReadonlySet<string>> {
  const live = subjects.some(({ follows }) => follows.length > 0)
    ? subjects.filter((subject) => subject.live)
    : []
  return live.length > 0 ? readFunctionCallers(read, live) : new Set()
}

/** Works out what an intent takes, and whether it can be done. It leaves nothing behind, unless the plan says `created`. */
export function prepare(session: Session, survey: Survey, intent: Intent): Promise<Plan> {
  return session.rehearse(
    async () => {
      const { read, environment } = session
      session.announce('comparing the views with their declarations')
      const schemas = await schemaSteps(session, survey, intent)
      await runQuickSteps(session, schemas)
      const occupants = byKey(await readOccupants(read, namesInPlay(survey, intent)))
      const toCome = [...(intent.queries?.keys() ?? []), ...(intent.down ?? []).map(({ key }) => key)]
      const resolve = resolver(await readSearchPath(session.readPlain), [...occupants.values()], toCome)
      const levels = arrangeSubjects(survey, intent, resolve, await readRowFunctions(read))
      checkNamesAreFree(levels.flat(), occupants)

      const { findings, faults, isReal } = await session.rehearse(
        () => examine(session, levels, resolve, intent),
        (examined) => examined.isReal,
      )
      // The user's own mistakes come first, then the need for force, and only then what force would cost.
      throwTogether(faults.filter(({ code }) => code !== 'WOULD_LOSE_OBJECT'))
      const decisions = decide(
        levels.flat(),
        { findings, callers: await callersAmong(session, levels.flat()) },
        intent,
      )
      const blocked = !intent.force && decisions.some(({ needsForce }) => needsForce)
      const touched = decisions.flatMap(({ action, subject }) => (action !== 'keep' && subject.live) || [])
      const snapshots = await readSnapshots(read, touched)
      const changes = decisions.map((decision) =>
        changeFor(decision, findings.get(decision.key), snapshots.get(decision.key), survey),
      )
      const plan = { survey, intent, changes, snapshots, blocked, created: isReal }
      if (blocked) return { ...plan, build: [], locks: [], swap: [] }

      throwTogether([
        ...faults,
        ...lossesIn(changes, occupants),
        ...(intent.unfilled ? [] : unseenIn(changes, environment)),
      ])
      const context = { environment, resolve, isTaken: (key: string) => occupants.has(key) }
      await runQuickSteps(session, rehearsalFor(changes, context, trialName))
      const steps = stepsFor(
        intent.unfilled ? changes.map((change) => ({ ...change, fill: false })) : changes,
        context,
      )
      return { ...plan, ...steps, build: [...schemas, ...steps.build] }
    },
    ({ created }) => created,
  )
}
