// Gives each incremental view of a plan its parts: those that it has, those that are there unused, or new ones.
import { isDeepStrictEqual } from 'node:util'
import { labelOf, titleOf, viewError } from '../../declare/view-errors'
import { PgViewsError } from '../../errors/error'
import { type Part, PART, type SavedState } from '../../postgres/catalog/parts'
import { derivedName, displayKey, fromKey, type Name, named } from '../../postgres/sql/name'
import type { ViewChange } from '../../sync/plan/change'
import { isMadeAnew } from '../../sync/plan/decision'
import type { ViewNode } from '../../sync/plan/view-node'
import type { LiveCapture } from '../catalog/captures'
import { describeUntied, type Examination, type Need } from '../examine/examine'
import { type Capture, serves } from '../parts/capture'
import type { PartNames } from '../parts/statements'

export interface Inventory {
  readonly parts: readonly Part[]
  readonly captures: readonly LiveCapture[]
}

export interface PlannedCapture extends Capture {
  /** `spare` is there, and no view has it. `later` is on a table that this plan makes, which nobody else can write. */
  readonly state: 'kept' | 'spare' | 'absent' | 'later'
}

export interface PartsPlan extends PartNames {
  readonly owner: string
  readonly columns: Examination['columns']
  readonly captures: readonly PlannedCapture[]
  readonly state: SavedState
  /** Why a store that stays gets another state. */
  readonly renewal?: string
  /** What recomputes everything, for people. */
  readonly notes: readonly string[]
}

interface Context extends Inventory {
  readonly examinations: ReadonlyMap<string, Examination>
  readonly settings: SavedState['settings']
  readonly user: string
}

/** The key of the view that has this capture. */
export function claimantOf({ schema, name }: Name, { parts }: Inventory): string | undefined {
  return (
    parts.find((part) => part.view && part.schema === schema && part.state?.logs.includes(name))?.view ??
    undefined
  )
}

export function refusalsOf(node: ViewNode, examination: Examination | undefined): PgViewsError[] {
  return (examination?.refusals ?? []).map(({ problem, nextStep }) =>
    viewError('INVALID_DECLARATION', node, `cannot be incremental: its query ${problem}`, nextStep),
  )
}

function rightsFaults(node: ViewNode, { captures }: PartsPlan): PgViewsError[] {
  return captures
    .filter(({ state, need }) => state === 'absent' && !need.table.mayAct)
    .map(({ need: { table } }) => {
      const problem = `${titleOf(node)} needs triggers on ${displayKey(table.label)}, and this role may not act for its owner ${table.owner}.`
      return new PgViewsError('PERMISSION_DENIED', {
        view: labelOf(node),
        problem,
        nextStep: 'Connect as a member of that role.',
      })
    })
}

class StorePlanner {
  /** By the key of each incremental view, where its rows will be. */
  private readonly rows = new Map<string, Name & { isNew?: boolean }>()
  private readonly taken: Set<string>
  private readonly used = new Set<string>()

  constructor(private readonly context: Context) {
    this.taken = new Set([...context.parts, ...context.captures].map(({ key }) => key))
  }

  planFor(change: ViewChange): PartsPlan | undefined {
    const { key, node, action, previous, fill } = change
    const old = isMadeAnew(change) ? undefined : node.live?.parts
    if (old) this.rows.set(key, old.rows)
    const examination = this.context.examinations.get(key)
    if (!node.incremental || !examination || action === 'drop' || (old && !node.query)) return undefined
    // What a migration has left of it may be an earlier query, which then stays ordinary until a sync.
    const lacksSource = examination.needs.some(
      ({ table }) => table.isIncremental && !this.rows.has(table.key),
    )
    if (!node.query && node.down && (examination.refusals.length > 0 || lacksSource)) return undefined

    const { rows, query } = old ?? {
      rows: this.newName(node.schema, 'rows', node.name, key),
      query: this.newName(node.schema, 'query', node.name, key),
    }
    this.rows.set(key, { ...rows, isNew: !old })
    const owner = (previous ?? node.live)?.owner ?? this.context.user
    const captures = examination.needs.map((need) => this.captureFor(key, query.schema, need, owner))
    const state = {
      key: node.incremental,
      logs: captures.map(({ log }) => log.name).sort(),
      populated: fill || (old !== undefined && node.live!.populated),
      settings: old?.state?.settings ?? this.context.settings,
    }
    const differs = (fact: 'key' | 'logs'): boolean => !isDeepStrictEqual(old?.state?.[fact], state[fact])
    const why = differs('key')
      ? 'its key changed'
      : (differs('logs') || !old?.isOwned) && 'its triggers are made anew'
    return {
      rows,
      query,
      owner,
      captures,
      state,
      columns: examination.columns,
      renewal: old && why ? `${why}, so its next refresh recomputes everything` : undefined,
      notes: describeUntied(examination.untied),
    }
  }

  private captureFor(view: string, schema: string, need: Need, owner: string): PlannedCapture {
    const { context } = this
    const rows = need.table.isIncremental ? this.rows.get(need.table.key) : undefined
    const wanted = { need, owner, table: fromKey((rows ?? need.table).key) }
    const fitting = context.captures.filter(
      (live) => live.schema === schema && live.isUsable && !this.used.has(live.key) && serves(live, wanted),
    )
    const kept = fitting.find((live) => claimantOf(live, context) === view)
    const log = kept ?? fitting.find((live) => claimantOf(live, context) === undefined)
    if (log) {
      this.used.add(log.key)
      return { ...wanted, log, state: kept ? 'kept' : 'spare' }
    }
    // With the OID, the triggers of a schema that was renamed never find a namesake of their log.
    const name = this.newName(
      schema,
      'log',
      fromKey(need.table.label).name,
      `${view} ${rows?.key ?? need.table.oid}`,
    )
    return { ...wanted, log: name, state: rows?.isNew ? 'later' : 'absent' }
  }

  private newName(schema: string, part: keyof typeof PART, readable: string, unique: string): Name {
    for (let count = 0; ; count++) {
      const name = named(
        schema,
        derivedName(PART[part] + readable.toLowerCase().replace(/\W/g, '_'), `${unique} ${count}`),
      )
      if (this.taken.size < this.taken.add(name.key).size) return name
    }
  }
}

/** `all` must come sources first. */
export function withStores(
  all: readonly ViewChange[],
  context: Context,
): { changes: ViewChange[]; faults: PgViewsError[] } {
  const planner = new StorePlanner(context)
  const changes = all.map((change) => {
    const store = planner.planFor(change)
    return store ? { ...change, store } : change
  })
  const faults = changes.flatMap(({ key, node, store }) =>
    store ? [...refusalsOf(node, context.examinations.get(key)), ...rightsFaults(node, store)] : [],
  )
  return { changes, faults }
}
