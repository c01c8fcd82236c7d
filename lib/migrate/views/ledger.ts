import type { Client } from 'pg'
import type { Reader } from '../../postgres/catalog/reader'
import { readDefinitions, readRelations } from '../../postgres/catalog/relations'
import type { Snapshot } from '../../postgres/catalog/snapshots'
import { type Name, named } from '../../postgres/sql/name'
import { type Fittings, fittingsMissingFrom, mergeFittings } from '../../sync/plan/merge-snapshots'
import { isPlaceholder } from './placeholder'

const SETTING = 'pgviews_typeorm.ledger'

/** What a view takes along through a drop and a return. */
interface CommonEntry {
  /** The OID of a copy of its old rows. */
  readonly copy?: string
  /** It was absent when the transaction began, so no reader misses it. */
  readonly wasAbsent?: boolean
  /** It was down when the transaction began, so the commit need not find that it fits. */
  readonly wasDown?: boolean
  /** The migration dropped this very view, or has made it again, so its declaration can wait for the last commit. */
  readonly droppedByName?: boolean
}

/** What the catalogs cannot tell about a view that has stepped aside in this transaction. */
export interface Lifted extends Name, CommonEntry {
  readonly oid: string
  readonly placeholder: boolean
  /** The query to put back. Printing the view anew each time would bake in the casts of each type on the way. */
  readonly query: string
  readonly reads: readonly string[]
  readonly meaning?: Pick<Snapshot, 'equalities' | 'columnTypes' | 'operatorSchemas'>
  /** How PostgreSQL printed the view when it was put back. If it prints otherwise, the view has changed since. */
  readonly printed: string
  /** Its query before the last such change. */
  readonly formerQuery?: string
  /** What belongs on it, and cannot be on it for now. */
  readonly missing: Fittings & { readonly options: readonly string[] }
  /** It is materialized, and is empty only because it was made anew. */
  readonly owesRows?: boolean
  /** How many statements had written rows when it was filled in this transaction. */
  readonly filledAfter?: number
}

/** A view that is absent, and is to come back. */
export interface Dropped extends Name, CommonEntry {
  readonly view: Snapshot
}

export const NOTHING_MISSING: Lifted['missing'] = { indexes: [], attachments: [], options: [] }

export function isIncomplete({ placeholder, missing }: Lifted): boolean {
  return placeholder || missing.indexes.length + missing.attachments.length > 0
}

/** The entry for a view that is about to be created. */
export function newEntry({ schema, name }: Name): Lifted {
  return {
    ...named(schema, name),
    oid: '0',
    placeholder: false,
    query: '',
    reads: [],
    printed: '',
    missing: NOTHING_MISSING,
  }
}

export function droppedEntry(view: Snapshot, lifted?: Lifted): Dropped {
  const { copy, wasAbsent, wasDown, droppedByName } = lifted ?? {}
  return { ...named(view.schema, view.name), view, copy, wasAbsent, wasDown, droppedByName }
}

export function meaningOf({ equalities, columnTypes, operatorSchemas }: Snapshot): Lifted['meaning'] {
  return { equalities, columnTypes, operatorSchemas }
}

/** The entry for a view as it is now. */
export function entryFor(live: Snapshot, entry?: Lifted): Lifted {
  const { schema, name, oid, definition, reads } = live
  const placeholder = isPlaceholder(definition)
  const missing = entry?.missing ?? NOTHING_MISSING
  const now = { ...named(schema, name), oid, placeholder, printed: definition }
  if (entry && (placeholder || definition === entry.printed))
    return { ...entry, ...now, missing: { ...missing, ...fittingsMissingFrom(live, missing) } }
  return {
    ...entry,
    ...now,
    query: definition,
    reads,
    meaning: meaningOf(live),
    formerQuery: entry?.query,
    missing: { ...fittingsMissingFrom(live, missing), options: [] },
  }
}

/** The view as it would be if nothing stood in its way. */
export function intended(live: Snapshot, entry?: Lifted): Snapshot {
  const { query, reads, meaning, missing, owesRows = false } = entryFor(live, entry)
  return {
    ...live,
    ...mergeFittings(live, missing),
    ...meaning,
    operatorSchemas: [...new Set([meaning, live].flatMap((one) => one?.operatorSchemas ?? []))],
    // Until the build after the commit, it is an ordinary materialized view.
    parts: undefined,
    definition: query,
    reads,
    options: [...missing.options, ...live.options],
    populated: live.populated || owesRows,
  }
}

/**
 * The views that have stepped aside or been dropped in the open transaction. It is stored in a setting of that
 * transaction, so a rollback to a savepoint takes it back together with the views. Only a copy is held here.
 */
export class Ledger {
  lifted = new Map<string, Lifted>()
  dropped = new Map<string, Dropped>()
  /** While a statement runs, the views that it may drop. */
  mayBeDropped = new Map<string, Dropped>()
  /** The keys of views that the migrations take to be absent, because they dropped them or never made them. */
  presumedAbsent = new Set<string>()
  /** For each view that a migration has dropped, how many migrations had ended before that. */
  droppedDuring = new Map<string, number>()
  private opening = this.toJson()
  private stored?: string

  constructor(private readonly client: Client) {}

  get isEmpty(): boolean {
    return this.lifted.size + this.dropped.size === 0
  }

  /** Whether a view has stepped aside in this transaction, even one that is gone by now. */
  get isUsed(): boolean {
    return this.stored !== undefined || !this.isEmpty
  }

  get entries(): (Lifted | Dropped)[] {
    return [...this.lifted.values(), ...this.dropped.values(), ...this.mayBeDropped.values()]
  }

  where(condition: (entry: Lifted) => unknown): Lifted[] {
    return [...this.lifted.values()].filter(condition)
  }

  update(key: string, facts: Partial<Lifted>): void {
    this.lifted.set(key, { ...this.lifted.get(key)!, ...facts })
  }

  replaceCopy(old: string, copy: string | undefined): void {
    for (const entries of [this.lifted, this.dropped, this.mayBeDropped] as Map<string, CommonEntry>[]) {
      for (const [key, entry] of entries) if (entry.copy === old) entries.set(key, { ...entry, copy })
    }
  }

  /** After a statement of the migration: follows renames and refreshes, and forgets what is gone. */
  async follow(read: Reader, writes: number): Promise<void> {
    const entries = [...this.lifted.values()]
    const found = await readRelations(
      read,
      entries.map(({ oid }) => oid),
    )
    const newKeys = new Map(entries.map(({ key, oid }) => [key, found.get(oid)?.key]))
    this.lifted.clear()
    for (const entry of entries) {
      const now = found.get(entry.oid)
      if (!now) continue
      this.lifted.set(now.key, {
        ...entry,
        ...named(now.schema, now.name),
        reads: entry.reads.map((key) => newKeys.get(key) ?? key),
        ...(entry.owesRows && now.populated && { owesRows: false, filledAfter: writes }),
      })
    }
  }

  /** After this package has changed views: finds them by their names. Gives their definitions. */
  async locate(read: Reader, views: readonly Name[]): Promise<Map<string, string>> {
    const found = await readDefinitions(read, views)
    for (const { key, oid, definition } of found)
      this.update(key, { oid, placeholder: isPlaceholder(definition) })
    return new Map(found.map(({ key, definition }) => [key, definition]))
  }

  /** For work that the database undoes if it fails. */
  async attempt<T>(work: () => Promise<T>): Promise<T> {
    const before = this.toJson()
    try {
      return await work()
    } catch (error) {
      this.fromJson(before)
      throw error
    }
  }

  /** `again` is for after a statement that may have reset all settings. */
  async save(again = false): Promise<void> {
    const json = this.toJson()
    if (json === (this.stored ?? this.opening) && !(again && this.stored)) return
    await this.client.query(`SELECT FROM pg_catalog.set_config('${SETTING}', $1, true)`, [json])
    this.stored = json
  }

  async reload(): Promise<void> {
    if (this.stored !== undefined) {
      const { rows } = await this.client.query({ text: `SHOW ${SETTING}`, rowMode: 'array' })
      this.stored = String(rows[0]![0]) || this.opening
    }
    this.fromJson(this.stored ?? this.opening)
  }

  /** The next transaction still has to know which views the migrations do not expect. */
  close(committed: boolean): void {
    if (!committed) this.fromJson(this.opening)
    this.lifted.clear()
    this.dropped.clear()
    this.mayBeDropped.clear()
    this.opening = this.toJson()
    this.stored = undefined
  }

  private toJson(): string {
    return JSON.stringify([
      [...this.lifted],
      [...this.dropped],
      [...this.mayBeDropped],
      [...this.presumedAbsent],
      [...this.droppedDuring],
    ])
  }

  private fromJson(json: string): void {
    const [lifted, dropped, mayBeDropped, presumedAbsent, droppedDuring] = JSON.parse(json)
    this.lifted = new Map(lifted)
    this.dropped = new Map(dropped)
    this.mayBeDropped = new Map(mayBeDropped)
    this.presumedAbsent = new Set(presumedAbsent)
    this.droppedDuring = new Map(droppedDuring)
  }
}
