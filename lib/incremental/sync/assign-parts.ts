// Gives each incremental view of a plan its parts: those that it has, those that are there unused, or new ones.
import { isDeepStrictEqual } from 'node:util'
import { PART } from '../../postgres/catalog/parts'
import { derivedName, fromKey, keysOf, type Name, named, namesOf } from '../../postgres/sql/name'
import type { ViewChange } from '../../sync/plan/change'
import { isMadeAnew } from '../../sync/plan/decision'
import type { Examination, TableNeeds } from '../examine/examine'
import { type Capture, serves } from '../parts/capture'
import { type ClockLog, holdsBounds } from '../parts/clock-log'
import { claimantOf, type Inventory } from '../parts/inventory'
import { type SavedState, savedStateOf } from '../parts/state'
import type { PartNames } from '../parts/statements'

export interface PlannedCapture extends Capture {
  /** `spare` exists, and no view has it. `later` is on a table that this plan makes, which nobody else can write yet. */
  readonly state: 'kept' | 'spare' | 'absent' | 'later'
}

export interface PartsPlan extends PartNames {
  readonly owner: string
  readonly columns: Examination['columns']
  readonly captures: readonly PlannedCapture[]
  /** The log of the bounds' values, if that has to be created. */
  readonly newClock?: ClockLog
  readonly state: SavedState
  /** Why a view that keeps its parts gets another key or other captures. */
  readonly renewal?: string
  /** Which changes recompute everything, for people. */
  readonly notes: readonly string[]
}

export interface Examined extends Examination {
  readonly notes: PartsPlan['notes']
}

/** It has to get the views sources first, since a capture can be on the rows of another incremental view. */
export class PartsAssigner {
  /** By the key of each incremental view, where its rows will be. */
  private readonly rows = new Map<string, Name & { isNew?: boolean }>()
  private readonly taken: Set<string>
  private readonly used = new Set<string>()

  constructor(
    private readonly inventory: Inventory,
    private readonly user: string,
    private readonly settings: SavedState['settings'],
  ) {
    this.taken = new Set(keysOf([...inventory.parts, ...inventory.captures]))
  }

  /** `keyColumns` are present if the view is to be incremental. Nothing if the change is to leave its parts alone. */
  planFor(change: ViewChange, keyColumns?: readonly string[], examination?: Examined): PartsPlan | undefined {
    const { key, node, action, previous, fill } = change
    const old = isMadeAnew(change) ? undefined : node.live?.parts
    if (old) this.rows.set(key, old.rows)
    if (!keyColumns || !examination || action === 'drop' || (old && !node.query)) return undefined
    // A migration may have left an earlier query that cannot be incremental. The view then stays ordinary until a sync.
    const lacksSource = examination.needs.some(
      ({ table }) => table.isIncremental && !this.rows.has(table.key),
    )
    if (!node.query && node.down && (examination.refusals.length > 0 || lacksSource)) return undefined

    const { rows, query } = old ?? {
      rows: this.newName(node.schema, 'rows', node.name, key),
      query: this.newName(node.schema, 'query', node.name, key),
    }
    this.rows.set(key, { ...rows, isNew: !old })
    const owner = (previous ?? node.live)?.owner ?? this.user
    const captures = examination.needs.map((need) => this.captureFor(key, query.schema, need, owner))
    const saved = savedStateOf(old)
    const { columns, bounds, fanOuts, notes } = examination
    const keptClock = this.inventory.captures.find(
      (live) =>
        live.schema === query.schema && live.name === saved?.clock && holdsBounds(live, { bounds, owner }),
    )
    const clock =
      keptClock ?? (bounds.length > 0 ? this.newName(query.schema, 'log', 'clock', key) : undefined)
    const newClock = clock && !keptClock ? { log: clock, bounds, owner } : undefined
    const state = {
      key: keyColumns,
      logs: namesOf([...captures.map(({ log }) => log), ...(clock ? [clock] : [])]).sort(),
      clock: clock?.name,
      fanOuts,
      populated: fill || (old !== undefined && node.live!.populated),
      settings: saved?.settings ?? this.settings,
    }
    const differs = (fact: 'key' | 'logs'): boolean => !isDeepStrictEqual(saved?.[fact], state[fact])
    const why = differs('key')
      ? 'its key changed'
      : (differs('logs') || newClock || !old?.isOwned) && 'its triggers are made anew'
    const renewal = old && why ? `${why}, so its next refresh recomputes everything` : undefined
    return { rows, query, owner, captures, newClock, state, columns, renewal, notes }
  }

  private captureFor(view: string, schema: string, need: TableNeeds, owner: string): PlannedCapture {
    const { inventory } = this
    const rows = need.table.isIncremental ? this.rows.get(need.table.key) : undefined
    const wanted = { need, owner, table: fromKey((rows ?? need.table).key) }
    const fitting = inventory.captures.filter(
      (live) => live.schema === schema && live.isUsable && !this.used.has(live.key) && serves(live, wanted),
    )
    const kept = fitting.find((live) => claimantOf(live, inventory) === view)
    const log = kept ?? fitting.find((live) => claimantOf(live, inventory) === undefined)
    if (log) {
      this.used.add(log.key)
      return { ...wanted, log, state: kept ? 'kept' : 'spare' }
    }
    // The name holds the table's OID, so that the triggers of a renamed schema never find a namesake of their log.
    const unique = `${view} ${rows?.key ?? need.table.oid}`
    const name = this.newName(schema, 'log', fromKey(need.table.label).name, unique)
    return { ...wanted, log: name, state: rows?.isNew ? 'later' : 'absent' }
  }

  private newName(schema: string, part: keyof typeof PART, readable: string, unique: string): Name {
    const start = PART[part] + readable.toLowerCase().replace(/\W/g, '_')
    for (let count = 0; ; count++) {
      const name = named(schema, derivedName(start, `${unique} ${count}`))
      if (this.taken.size < this.taken.add(name.key).size) return name
    }
  }
}
