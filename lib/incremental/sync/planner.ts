import { titleOf, viewError } from '../../declare/view-errors'
import type { PgViewsError } from '../../errors/error'
import { readSettings } from '../../postgres/catalog/environment'
import { rowsOf } from '../../postgres/catalog/parts'
import { FORMAT } from '../../postgres/catalog/records'
import { displayKey, type Name } from '../../postgres/sql/name'
import type { ViewSession } from '../../sync/operation/view-session'
import type { ViewChange } from '../../sync/plan/change'
import type { ActionWithReason } from '../../sync/plan/decision'
import type { CurrentState, PlanRequest } from '../../sync/plan/request'
import type { Step } from '../../sync/plan/step'
import type { ViewNode } from '../../sync/plan/view-node'
import type { StoragePlan, StoragePlanner } from '../../sync/storage'
import { inPlace, type Locate } from '../examine/beneath'
import { type Examination, examine } from '../examine/examine'
import { type Inventory, readInventory } from '../parts/inventory'
import { savedStateOf } from '../parts/state'
import { dropStrayParts, sweepCaptures } from '../parts/sweep'
import { adviceFor } from './advice'
import { type Examined, PartsAssigner, type PartsPlan } from './assign-parts'
import { refreshingTriggers } from './refreshing-triggers'
import { captureSteps, createCaptures, incrementalSteps, sweptSteps } from './steps'

function refusalsOf(node: ViewNode, examination: Examination | undefined): PgViewsError[] {
  return (examination?.refusals ?? []).map(({ problem, nextStep }) =>
    viewError('INVALID_DECLARATION', node, `cannot be incremental: its query ${problem}`, nextStep),
  )
}

function rightsFaults(node: ViewNode, { captures }: PartsPlan): PgViewsError[] {
  return captures
    .filter(({ state, need }) => state === 'absent' && !need.table.mayAct)
    .map(({ need: { table } }) => {
      const problem = `needs triggers on ${displayKey(table.label)}, and this role may not act for its owner ${table.owner}`
      return viewError(
        'PERMISSION_DENIED',
        node,
        problem,
        'Connect as that role, or give the table to this one with ALTER TABLE … OWNER TO.',
      )
    })
}

function grantWarnings(node: ViewNode): string[] {
  const roles = [...(node.declared?.grants ?? [])].flatMap(([role, privileges]) =>
    privileges.includes('MAINTAIN') ? (role ?? 'PUBLIC') : [],
  )
  const problem = `grants MAINTAIN to ${roles.join(', ')}, which lets no role refresh an incremental view`
  return roles.length > 0 ? [`${titleOf(node)} ${problem}. Refresh it as its owner.`] : []
}

/**
 * The columns of the key, for each view that is to be incremental after the plan. A migration leaves an incremental
 * view ordinary until its build after the commit. While one is, the incremental views above it are ordinary too.
 */
function keyColumnsOf(nodes: readonly ViewNode[], { unfilled }: PlanRequest): Map<string, readonly string[]> {
  const [found, waiting] = [new Map<string, readonly string[]>(), new Set<string>()]
  for (const { key, reads, materialized, query, declared, live, down } of unfilled ? [] : nodes) {
    const columns = query || down?.standIn ? declared?.incremental : savedStateOf(live?.parts)?.key
    const waits = reads.some((source) => waiting.has(source))
    if (materialized ? declared?.incremental && (waits || !columns) : waits) waiting.add(key)
    if (columns && !waits) found.set(key, columns)
  }
  return found
}

/** Finds which views of a plan are to be incremental, checks their queries, and gives them their parts and steps. */
export class IncrementalPlanner implements StoragePlanner {
  readonly sweepFirst: readonly Step[]
  private readonly warnings: string[] = []
  private readonly examinations = new Map<string, Examined>()

  private constructor(
    private readonly session: ViewSession,
    private readonly current: CurrentState,
    private readonly request: PlanRequest,
    private readonly inventory: Inventory,
  ) {
    this.sweepFirst = dropStrayParts(inventory.parts)
  }

  static async begin(
    session: ViewSession,
    current: CurrentState,
    request: PlanRequest,
  ): Promise<StoragePlanner> {
    const inventory = await readInventory(session, current.records.values())
    return new IncrementalPlanner(session, current, request, inventory)
  }

  async examine(nodes: readonly ViewNode[], trials: ReadonlyMap<string, Name>): Promise<PgViewsError[]> {
    const { read, environment } = this.session
    const planned = keyColumnsOf(nodes, this.request)
    // A migration checks a declaration that it does not make incremental yet.
    const keyOf = ({ key, query, declared }: ViewNode): readonly string[] | undefined =>
      planned.get(key) ?? (query && declared!.incremental)
    const known = new Map(
      nodes.flatMap((node) => [node, trials.get(node.key) ?? node].map(({ key }) => [key, node])),
    )
    const locate: Locate = (key) => {
      const node = known.get(key)
      if (!node) return inPlace(key)
      const isIncremental = Boolean(node.declared?.incremental ?? keyOf(node))
      // The trial of a materialized view that keeps its definition is a plain view.
      const trial = node.query || !node.materialized ? trials.get(node.key) : undefined
      return {
        key: node.key,
        name: trial ?? (isIncremental && node.live ? rowsOf(node.live) : node),
        isIncremental,
      }
    }
    for (const node of nodes) {
      const [key, query] = [keyOf(node), trials.get(node.key) ?? node.live?.parts?.query]
      const owner = (node.live ?? node.down)?.owner ?? environment.user
      if (!key || !query) continue
      const fanOuts = this.request.rebuild?.has(node.key) ? {} : savedStateOf(node.live?.parts)?.fanOuts
      const examination = await examine(read, { query, key, owner, locate, fanOuts, estimates: true })
      const advice = planned.has(node.key) ? await adviceFor(this.session, examination, owner) : []
      this.examinations.set(node.key, { ...examination, notes: advice.map(({ text }) => text) })
    }
    const turning = nodes.filter(
      ({ query, declared, live }) => query && declared!.incremental && !live?.parts,
    )
    const { faults, warnings } = await refreshingTriggers(read, turning)
    this.warnings.push(...warnings)
    return [
      ...nodes.flatMap((node) => (node.query ? refusalsOf(node, this.examinations.get(node.key)) : [])),
      ...faults,
    ]
  }

  conversions(nodes: readonly ViewNode[]): Map<string, ActionWithReason> {
    const planned = keyColumnsOf(nodes, this.request)
    const conversions = new Map<string, ActionWithReason>()
    for (const { key, live, declared } of nodes) {
      const recreate = (reason: string, needsForce = false): unknown =>
        conversions.set(key, { action: 'recreate', reason, needsForce })
      // The record keeps its format while a migration has the view ordinary. A restore of the schema alone has no record.
      const isRecorded = this.current.records.get(key)?.format === FORMAT.incremental
      if (!live?.parts) {
        if (planned.has(key)) recreate('it turns incremental', !isRecorded)
      } else if (!declared?.incremental) recreate('it stops being incremental', true)
      else if (!live.populated && this.request.unfilled) recreate('it was empty')
      else if (!isRecorded) recreate('there is no record of its rows')
    }
    return conversions
  }

  async complete(ordinary: readonly ViewChange[]): Promise<StoragePlan> {
    const { session, inventory, examinations } = this
    const nodes = ordinary.map(({ node }) => node)
    const planned = keyColumnsOf(nodes, this.request)
    const settings = examinations.size > 0 ? await readSettings(session.readPlain) : {}
    const assigner = new PartsAssigner(inventory, session.environment.user, settings)
    const all = ordinary.map(
      (change) =>
        [change, assigner.planFor(change, planned.get(change.key), examinations.get(change.key))] as const,
    )
    const assigned = all.flatMap(([{ node }, parts]) => (parts ? { node, parts } : []))
    const plans = assigned.map(({ parts }) => parts)
    const mayLeaveStrays = inventory.parts.length + inventory.captures.length + examinations.size > 0
    return {
      changes: all.map(([change, parts]) =>
        parts ? { ...change, storage: incrementalSteps(session, change, parts) } : change,
      ),
      faults: assigned.flatMap(({ node, parts }) => [
        ...refusalsOf(node, examinations.get(node.key)),
        ...rightsFaults(node, parts),
      ]),
      warnings: [...this.warnings, ...assigned.flatMap(({ node }) => grantWarnings(node))],
      ahead: assigned.flatMap(({ node, parts }) => captureSteps(session, node, parts)),
      runAhead: (steps) => createCaptures(session, plans, steps),
      sweep: mayLeaveStrays ? (transactions) => sweepCaptures(transactions, session.dataSource) : undefined,
      swept: all.flatMap(([change, parts]) => sweptSteps(change, parts)),
    }
  }
}
