import type { Client } from 'pg'
import type { Reader } from '../../postgres/catalog/reader'
import { type Definition, readDefinitions, readRelations } from '../../postgres/catalog/relations'
import type { Snapshot } from '../../postgres/catalog/snapshots'
import { byKey, type Name, named } from '../../postgres/sql/name'
import type { Fittings } from '../../sync/plan/merge-snapshots'
import { isPlaceholder } from './placeholder'
import {
  definitionOf,
  type Dropped,
  droppedEntry,
  entryFor,
  type Expectation,
  type Lifted,
  type LiftedFacts,
  newEntry,
  type Phase,
  phaseWith,
  type ViewState,
} from './states'

const SETTING = 'pgviews_typeorm.ledger'

/**
 * The state of each view that has stepped aside or been dropped in the open transaction, and the transitions between
 * states. It is saved in a setting of that transaction, so a rollback to a savepoint takes it back with the views.
 */
export class Ledger {
  private states = new Map<string, ViewState>()
  private expectations = new Map<string, Expectation>()
  /** The ledger as JSON when the transaction began, and as it was last saved. */
  private opening = this.toJson()
  private saved?: string

  constructor(private readonly client: Client) {}

  get isEmpty(): boolean {
    return this.states.size === 0
  }

  /** Whether a view has stepped aside in this transaction, even one that is gone by now. */
  get isUsed(): boolean {
    return this.saved !== undefined || !this.isEmpty
  }

  lifted(key: string): Lifted | undefined {
    const entry = this.states.get(key)
    return entry?.state === 'superseded' ? entry.successor : entry?.state === 'dropped' ? undefined : entry
  }

  dropped(key: string): Dropped | undefined {
    const entry = this.states.get(key)
    return entry?.state === 'superseded' ? entry.dropped : entry?.state === 'dropped' ? entry : undefined
  }

  allLifted(condition: (entry: Lifted) => unknown = Boolean): Lifted[] {
    return [...this.states.keys()].flatMap((key) => this.lifted(key) ?? []).filter(condition)
  }

  allDropped(): Dropped[] {
    return [...this.states.keys()].flatMap((key) => this.dropped(key) ?? [])
  }

  all(): (Lifted | Dropped)[] {
    return [...this.allLifted(), ...this.allDropped()]
  }

  expectation(key: string): Expectation {
    return this.expectations.get(key) ?? {}
  }

  /** Whether the migrations take the view to be absent, though it may be there. */
  isPresumedAbsent(key: string): boolean {
    return this.expectation(key).isAbsent === true
  }

  presumedAbsent(): string[] {
    return [...this.expectations.keys()].filter((key) => this.isPresumedAbsent(key))
  }

  /** No state → ready, for a view that is about to step aside. A lifted view's entry is brought up to date. */
  enter(live: Snapshot): void {
    this.put(entryFor(live, this.lifted(live.key)))
  }

  /** Changes what is known of a lifted view, and not its state. */
  amend(
    key: string,
    facts: Partial<Pick<LiftedFacts, 'query' | 'reads' | 'meaning' | 'printed' | 'copy'>>,
    missing?: Partial<LiftedFacts['missing']>,
  ): void {
    const entry = this.lifted(key)!
    this.put({ ...entry, ...facts, missing: { ...entry.missing, ...missing } })
  }

  /** Ready or empty → placeholder. */
  becamePlaceholder(key: string): void {
    this.moveTo(key, phaseWith(this.lifted(key)!, 'placeholder'))
  }

  /** Placeholder → ready, or → empty if it had rows. */
  gotItsQuery(key: string): void {
    this.moveTo(key, phaseWith(this.lifted(key)!, 'own'))
  }

  /** Ready ↔ empty: sets whether a materialized view needs a REFRESH. A placeholder only notes that in `hadRows`. */
  setOwesRows(key: string, owes: boolean): void {
    const entry = this.lifted(key)!
    if (entry.state === 'placeholder') this.moveTo(key, { state: 'placeholder', hadRows: owes })
    else this.moveTo(key, owes ? { state: 'empty' } : { state: 'ready', filledAfter: undefined })
  }

  /** Empty → ready. `writes` is how many statements have written rows so far. */
  filled(key: string, writes: number): void {
    this.moveTo(key, { state: 'ready', filledAfter: writes })
  }

  /** No state or dropped → ready, for a view that this package creates or fills from its declaration. */
  supplied(view: Name, { isNew }: { isNew: boolean }): void {
    const dropped = this.dropped(view.key)
    this.replace(newEntry(view, { before: dropped?.before ?? 'absent', copy: dropped?.copy }))
    if (isNew && !dropped) this.expect(view.key, { isAbsent: true })
  }

  /** Any state → dropped, by a statement of the migration. A lifted view that has taken the name supersedes it. */
  droppedByMigration(dropped: Dropped, droppedAfter: number): void {
    const successor = this.lifted(dropped.key)
    this.replace(dropped)
    if (successor) this.put(successor)
    this.expect(dropped.key, { isAbsent: true, droppedAfter })
  }

  /** Lifted → dropped, by this package. */
  droppedForNow(view: Snapshot): void {
    this.replace(droppedEntry(view, this.lifted(view.key)))
  }

  /** No state → dropped, for a view that an earlier transaction left down. */
  foundDown(view: Snapshot): void {
    const decidedBy = view.droppedByName ? 'migration' : 'class'
    this.replace(droppedEntry({ ...view, standIn: undefined }, { before: 'down', decidedBy }))
    if (view.droppedByName || view.droppedByCascade) this.expect(view.key, { isAbsent: true })
  }

  /** Dropped → placeholder. */
  broughtBack(view: Snapshot): void {
    const { key, indexes, attachments, options, materialized, populated } = view
    const missing = { indexes, attachments, options }
    const entry = { ...newEntry(view, this.dropped(key)), ...definitionOf(view), missing }
    this.replace({ ...entry, state: 'placeholder', hadRows: materialized && populated })
  }

  /** Dropped → ready, or superseded → its successor's state: the migration has created the view again. */
  adopted(live: Snapshot, missing: Fittings): void {
    const [entry, { before }] = [entryFor(live, this.lifted(live.key)), this.dropped(live.key)!]
    const decidedBy = this.isPresumedAbsent(live.key) ? 'migration' : 'class'
    this.replace({ ...entry, before, decidedBy, missing: { ...missing, options: [] } })
    this.expect(live.key, { isAbsent: false })
  }

  /** Dropped → no state, for a hand-made view that is not to come back, or that the migration has made again itself. */
  disowned(key: string): void {
    this.set(key, undefined, this.lifted(key))
    this.expect(key, { isAbsent: false })
  }

  replaceCopy(old: string, copy: string | undefined): void {
    for (const entry of this.allLifted()) if (entry.copy === old) this.amend(entry.key, { copy })
    for (const entry of this.allDropped())
      if (entry.copy === old) this.set(entry.key, { ...entry, copy }, this.lifted(entry.key))
  }

  /** After a statement of the migration: follows its renames and refreshes, and forgets the lifted views that are gone. */
  async follow(read: Reader, writes: number): Promise<void> {
    const entries = this.allLifted()
    const found = await readRelations(read, entries)
    const newKeys = new Map(entries.map(({ key, oid }) => [key, found.get(oid)?.key]))
    this.states = byKey(this.allDropped())
    for (const entry of entries) {
      const now = found.get(entry.oid)
      if (!now) continue
      const reads = entry.reads.map((key) => newKeys.get(key) ?? key)
      this.put({ ...entry, ...named(now.schema, now.name), reads })
      if (entry.state === 'empty' && now.populated) this.filled(now.key, writes)
    }
  }

  /** After this package has made views anew: finds them by their names, and gives their definitions. */
  async locate(read: Reader, views: readonly Name[]): Promise<Definition[]> {
    const found = await readDefinitions(read, views)
    for (const { key, oid, definition } of found) {
      const entry = this.lifted(key)!
      this.put({ ...entry, oid, ...phaseWith(entry, isPlaceholder(definition) ? 'placeholder' : 'own') })
    }
    return found
  }

  /** Takes back what `work` has entered, if it fails or `keep` says no to its result. The caller undoes the views. */
  async attempt<T>(work: () => Promise<T>, keep: (result: T) => boolean = () => true): Promise<T> {
    const before = this.toJson()
    let isKept = false
    try {
      const result = await work()
      isKept = keep(result)
      return result
    } finally {
      if (!isKept) this.fromJson(before)
    }
  }

  /** Writes the ledger to its setting if it has changed, or with `again`, after a statement that may have reset that. */
  async save(again = false): Promise<void> {
    const json = this.toJson()
    if (json === (this.saved ?? this.opening) && !(again && this.saved)) return
    await this.client.query(`SELECT FROM pg_catalog.set_config('${SETTING}', $1, true)`, [json])
    this.saved = json
  }

  /** Reads the ledger back from its setting, after a rollback to a savepoint. */
  async reload(): Promise<void> {
    if (this.saved !== undefined) {
      const { rows } = await this.client.query({ text: `SHOW ${SETTING}`, rowMode: 'array' })
      this.saved = String(rows[0]![0]) || this.opening
    }
    this.fromJson(this.saved ?? this.opening)
  }

  /** Ends all states. The next transaction still has to know which views the migrations do not expect. */
  close(committed: boolean): void {
    if (!committed) this.fromJson(this.opening)
    this.states.clear()
    this.opening = this.toJson()
    this.saved = undefined
  }

  private put(lifted: Lifted): void {
    this.set(lifted.key, this.dropped(lifted.key), lifted)
  }

  /** A name can have a dropped view, a lifted one, both, or neither. */
  private set(key: string, dropped: Dropped | undefined, successor: Lifted | undefined): void {
    const state =
      dropped && successor ? ({ state: 'superseded', dropped, successor } as const) : (dropped ?? successor)
    if (state) this.states.set(key, state)
    else this.states.delete(key)
  }

  private moveTo(key: string, phase: Phase): void {
    this.put({ ...this.lifted(key)!, ...phase })
  }

  /** The entry goes last, so that views come back in the order in which they went. */
  private replace(entry: Lifted | Dropped): void {
    this.states.delete(entry.key)
    this.states.set(entry.key, entry)
  }

  private expect(key: string, expectation: Expectation): void {
    this.expectations.set(key, { ...this.expectations.get(key), ...expectation })
  }

  private toJson(): string {
    return JSON.stringify([[...this.states], [...this.expectations]])
  }

  private fromJson(json: string): void {
    const [states, expectations] = JSON.parse(json)
    this.states = new Map(states)
    this.expectations = new Map(expectations)
  }
}
