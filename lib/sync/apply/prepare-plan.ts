import { throwTogether } from '../../errors/error'
import { readRowFunctions } from '../../postgres/catalog/calls'
import {
  type NameHolder,
  readForeignRoles,
  readMissing,
  readNameHolders,
  readSearchPath,
} from '../../postgres/catalog/names'
import { readRecords } from '../../postgres/catalog/records'
import { readSnapshots, type Snapshot } from '../../postgres/catalog/snapshots'
import { readViewsFrom } from '../../postgres/catalog/views'
import { byKey, identifier, type Name } from '../../postgres/sql/name'
import { miscommented } from '../compare/comments'
import { compareViews, functionCallers } from '../compare/compare-views'
import { compareGrants } from '../compare/grants'
import { trialName } from '../compare/trials'
import { runQuickSteps } from '../operation/run-steps'
import type { ViewSession } from '../operation/view-session'
import { changeFor } from '../plan/change'
import { garbledQueries } from '../plan/comparison'
import { decide } from '../plan/decide'
import { planGrants } from '../plan/grants'
import { checkNamesAreFree, lossesIn, staleSnapshotFaults } from '../plan/losses'
import type { CurrentState, PlanRequest } from '../plan/request'
import type { Step } from '../plan/step'
import { type Steps, stepsFor, trialStepsFor } from '../plan/steps'
import { buildViewGraph, type Resolver, resolver } from '../plan/view-graph'
import { bareNode, type ViewNode } from '../plan/view-node'
import { finishSteps } from '../plan/view-steps'
import type { Storage, StoragePlan } from '../storage'

export interface Plan extends Steps, Omit<StoragePlan, 'faults'> {
  readonly current: CurrentState
  readonly request: PlanRequest
  /** The views that the swap replaces or drops, as the plan found them. */
  readonly snapshots: ReadonlyMap<string, Snapshot>
  /** The steps for declared grants and comments. They follow the swap, which gives each view those that it had. */
  readonly finish: readonly Step[]
  /** The plan needs `force` and has none, so it has no steps. */
  readonly blocked: boolean
  /** Its new views and schemas exist already: their trials were kept, to spare creating them twice. */
  readonly keepsTrials: boolean
}

interface ViewGraph {
  /** The views in levels, each reading only earlier ones. */
  readonly levels: ViewNode[][]
  readonly resolve: Resolver
  /** What has the names that the views use, by key. */
  readonly nameHolders: ReadonlyMap<string, NameHolder>
}

export async function readCurrentState(
  session: ViewSession,
  also: readonly Name[] = [],
): Promise<CurrentState> {
  const { declared, read, defaultSchema } = session
  const records = await readRecords(read, defaultSchema)
  const live = await readViewsFrom(read, [...declared.values(), ...records.values(), ...also])
  return { declared, records, live: byKey(live) }
}

/** The current state of these views and of those above them, and of no other. */
export async function readStateAbove(session: ViewSession, views: readonly Name[]): Promise<CurrentState> {
  const { declared, read, defaultSchema } = session
  const live = await readViewsFrom(read, views)
  return { declared, records: await readRecords(read, defaultSchema, [...views, ...live]), live: byKey(live) }
}

async function schemaSteps(
  session: ViewSession,
  current: CurrentState,
  request: PlanRequest,
): Promise<Step[]> {
  const absent = [...(request.queries?.keys() ?? [])]
    .filter((key) => !current.live.has(key))
    .map((key) => current.declared.get(key)!)
  if (absent.length === 0) return []
  const schemas = [...absent.map(({ schema }) => schema), session.defaultSchema]
  // CREATE SCHEMA IF NOT EXISTS would need the right to create one even when it is there.
  const missing = await readMissing(session.read, 'schema', schemas)
  return missing.map((schema) => {
    const declared = absent.find((view) => view.schema === schema) ?? absent[0]!
    return { node: bareNode(declared, declared), sql: `CREATE SCHEMA ${identifier(schema)}` }
  })
}

function namesInPlay({ declared }: CurrentState, { queries, down = [] }: PlanRequest): string[] {
  return [
    ...[...(queries ?? [])].flatMap(([key, { mentions }]) => [
      declared.get(key)!,
      ...declared.get(key)!.indexes,
      ...mentions,
    ]),
    ...down,
  ].map(({ name }) => name)
}

/** Stage 1: the views to consider, sources first, and what their SQL will mean. */
async function collectViews(
  session: ViewSession,
  current: CurrentState,
  request: PlanRequest,
): Promise<ViewGraph> {
  const { read, readPlain } = session
  const nameHolders = byKey(await readNameHolders(read, namesInPlay(current, request)))
  const toCome = [...(request.queries?.keys() ?? []), ...(request.down ?? []).map(({ key }) => key)]
  const resolve = resolver(await readSearchPath(readPlain), [...nameHolders.values()], toCome)
  const levels = buildViewGraph(current, request, resolve, await readRowFunctions(read))
  checkNamesAreFree(levels.flat(), nameHolders, current)
  return { levels, resolve, nameHolders }
}

async function makePlan(
  session: ViewSession,
  storage: Storage,
  current: CurrentState,
  request: PlanRequest,
): Promise<Plan> {
  const { read, environment } = session
  session.announce('comparing the views with their declarations')
  const schemas = await schemaSteps(session, current, request)
  const planner = await storage.planner(session, current, request)
  await runQuickSteps(session, [...schemas, ...planner.sweepFirst])
  const { levels, resolve, nameHolders } = await collectViews(session, current, request)
  const nodes = levels.flat()
  const finished = new Set(
    request.withFinish ? nodes.flatMap(({ query, declared }) => (query ? declared! : [])) : [],
  )
  const { access, differing, faults: grantFaults } = await compareGrants(session, [...finished])
  const uncommented = new Set(await miscommented(session, [...finished]))
  const foreignRoles = differing.length > 0 ? await readForeignRoles(read) : []

  const { comparisons, faults, keepsTrials } = await session.withRollback(
    () => compareViews(session, levels, resolve, request, planner),
    (compared) => compared.keepsTrials,
  )
  // The user's own mistakes come first, then the need for force, and only then what force would cost.
  const garbled = nodes.flatMap((node) => garbledQueries(node, comparisons.get(node.key)))
  throwTogether([...garbled, ...grantFaults, ...faults.filter(({ code }) => code !== 'WOULD_LOSE_OBJECT')])

  const existing = nodes.filter(({ live }) => live)
  const callers = await functionCallers(session, nodes, existing)
  const decisions = decide(nodes, { comparisons, callers, conversions: planner.conversions(nodes) }, request)
  const blocked = !request.force && decisions.some(({ needsForce }) => needsForce)

  const touched = decisions.flatMap(({ action, node }) => (action !== 'keep' && node.live) || [])
  const snapshots = await readSnapshots(read, touched)
  const ordinary = decisions.map((decision) => {
    const { key, node } = decision
    const change = changeFor(decision, comparisons.get(key), snapshots.get(key), current)
    if (!finished.has(node.declared!)) return change
    const grants = planGrants(node, change.previous ?? access.get(key), foreignRoles, environment)
    // A view that comes back after a migration brings the comment that it had.
    const comment = uncommented.has(node.declared!) || node.down ? node.declared!.comment : undefined
    return { ...change, grants, comment: comment || node.live || node.down ? comment : undefined }
  })
  const { faults: storageFaults, ...completed } = await planner.complete(ordinary)
  const { changes, ahead } = completed
  const plan = { ...completed, current, request, snapshots, blocked, keepsTrials }
  if (blocked) return { ...plan, ahead: [], build: [], locks: [], swap: [], finish: [] }

  throwTogether([
    ...faults,
    ...storageFaults,
    ...lossesIn(changes, nameHolders),
    ...(request.unfilled ? [] : staleSnapshotFaults(changes, environment)),
  ])
  const context = { environment, resolve, isTaken: (key: string) => nameHolders.has(key) }
  await runQuickSteps(session, trialStepsFor(changes, context, trialName))
  const due = request.unfilled ? changes.map((change) => ({ ...change, fill: false })) : changes
  const steps = stepsFor(due, context)
  const finish = changes.flatMap(finishSteps)
  // What runs ahead may need the new schemas too.
  const [first, later] = ahead.length > 0 ? [schemas, []] : [[], schemas]
  const build = [...later, ...planner.sweepFirst, ...steps.build]
  return { ...plan, ...steps, finish, ahead: [...first, ...ahead], build }
}

/** Works out what a request takes, and whether it can be done. It leaves nothing behind, unless the plan says `keepsTrials`. */
export function preparePlan(
  session: ViewSession,
  storage: Storage,
  current: CurrentState,
  request: PlanRequest,
): Promise<Plan> {
  return session.withRollback(
    () => makePlan(session, storage, current, request),
    ({ keepsTrials }) => keepsTrials,
  )
}
