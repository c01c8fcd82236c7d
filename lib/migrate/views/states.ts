// The states that a view passes through in a migration's transaction. A view that the migration has not met has none.
// `Ledger` has the transitions, and docs/contributing.md draws them.
import type { Snapshot } from '../../postgres/catalog/snapshots'
import { type Name, named } from '../../postgres/sql/name'
import { type Fittings, fittingsMissingFrom, mergeFittings } from '../../sync/plan/merge-snapshots'
import type { Dependency } from '../catalog/dependencies'
import { isPlaceholder } from './placeholder'

export type ViewState = Lifted | Dropped | Superseded

/** The view is in the database, and this transaction has moved it aside, is about to, or has created it. */
export type Lifted = LiftedFacts & Phase

export type Phase =
  /** It has its name, columns and grants, and a query that depends on nothing. Reading it is an error. */
  | { readonly state: 'placeholder'; readonly hadRows: boolean }
  /** It is materialized and has its query, but lost its rows when it was made anew. */
  | { readonly state: 'empty' }
  /** It has its query, and owes no rows. If it was filled here, `filledAfter` statements had written rows by then. */
  | { readonly state: 'ready'; readonly filledAfter?: number }

/** The view is absent, and is to come back as `view` describes it. */
export interface Dropped extends Entry {
  readonly state: 'dropped'
  readonly view: Snapshot
  /** For a hand-made view that fell with a declared one: what else it used. */
  readonly dependencies?: readonly Dependency[]
}

/** The view was dropped, and a lifted view has its name now. `adoptRemade` merges the two. */
interface Superseded {
  readonly state: 'superseded'
  readonly dropped: Dropped
  readonly successor: Lifted
}

export interface Entry extends Name {
  /** The view at BEGIN. If it was absent, it needs no stand-in. If it was down, it may stay down at the commit. */
  readonly before: 'present' | 'absent' | 'down'
  /** Who says what it is until the last commit. That is the migration once it has dropped it by name, or made it again. */
  readonly decidedBy: 'class' | 'migration'
  /** The OID of a copy of its old rows. */
  readonly copy?: string
}

/** What the catalogs cannot tell about a lifted view. */
export interface LiftedFacts extends Entry {
  readonly oid: string
  /** The query to put back. Printing the view anew each time would bake in the casts of each type on the way. */
  readonly query: string
  readonly reads: readonly string[]
  /** The operators, columns and column types that `query` used, which it has to use again. */
  readonly meaning?: Pick<Snapshot, 'equalities' | 'columnTypes' | 'columnUses' | 'operatorSchemas'>
  /** How PostgreSQL printed the view when it was put back. If it prints otherwise, the migration has changed it since. */
  readonly printed: string
  /** Its query before the last such change. */
  readonly formerQuery?: string
  /** The indexes, attachments and options that belong on it, and cannot be on it for now. */
  readonly missing: Fittings & { readonly options: readonly string[] }
}

/** What the migrations expect of a name, whatever view has it. Unlike a state, it outlasts the transaction. */
export interface Expectation {
  /** They have dropped the view, or never made it. It may be there all the same, since this package supplied it. */
  readonly isAbsent?: boolean
  /** How many migrations had ended when one last dropped the view. */
  readonly droppedAfter?: number
}

export function owesRows(entry: Lifted | undefined): boolean {
  return entry?.state === 'empty' || (entry?.state === 'placeholder' && entry.hadRows)
}

/** The phase of a view once its query is a placeholder's, or its own. Whether it owes rows stays the same. */
export function phaseWith(entry: Lifted, query: 'placeholder' | 'own'): Phase {
  if (query === 'placeholder') return { state: 'placeholder', hadRows: owesRows(entry) }
  if (owesRows(entry)) return { state: 'empty' }
  return { state: 'ready', filledAfter: entry.state === 'ready' ? entry.filledAfter : undefined }
}

/** The facts that a view takes along into its next state. */
function carried(
  { schema, name }: Name,
  { before = 'present', decidedBy = 'class', copy }: Partial<Entry> = {},
): Entry {
  return { ...named(schema, name), before, decidedBy, copy }
}

/** The entry for a view that is about to be created. */
export function newEntry(view: Name, earlier?: Partial<Entry>): Lifted {
  const missing = { indexes: [], attachments: [], options: [] }
  return { ...carried(view, earlier), state: 'ready', missing, oid: '0', query: '', reads: [], printed: '' }
}

export function droppedEntry(view: Snapshot, earlier?: Partial<Entry>): Dropped {
  return { ...carried(view, earlier), state: 'dropped', view }
}

/** What a view has to get back, if it is to be as `view` describes it. */
export function definitionOf(view: Snapshot): Pick<LiftedFacts, 'query' | 'reads' | 'meaning'> {
  const { definition, reads, equalities, columnTypes, columnUses, operatorSchemas } = view
  return { query: definition, reads, meaning: { equalities, columnTypes, columnUses, operatorSchemas } }
}

/** Brings an entry up to the view as it is now. A query that the migration has given the view becomes its own. */
export function entryFor(live: Snapshot, known?: Lifted): Lifted {
  const { oid, definition } = live
  const entry = known ?? newEntry(live)
  const phase = phaseWith(entry, isPlaceholder(definition) ? 'placeholder' : 'own')
  const isSame = known && (phase.state === 'placeholder' || definition === known.printed)
  const missing = {
    ...fittingsMissingFrom(live, entry.missing),
    options: isSame ? known.missing.options : [],
  }
  // Behind an alias, a column can be renamed with no change to the text.
  const renamed =
    phase.state === 'placeholder' ? {} : { meaning: { ...entry.meaning, columnUses: live.columnUses } }
  const changes = isSame ? renamed : { ...definitionOf(live), formerQuery: known?.query }
  return { ...entry, ...phase, ...changes, oid, printed: definition, missing }
}

/** The view's snapshot with its real query, and with the indexes, attachments and options that it is owed. */
export function intended(live: Snapshot, known?: Lifted): Snapshot {
  const { query, reads, meaning, missing } = entryFor(live, known)
  return {
    ...live,
    ...mergeFittings(live, missing),
    ...meaning,
    operatorSchemas: [...new Set([meaning, live].flatMap((one) => one?.operatorSchemas ?? []))],
    // Until the build after the commit, a materialized view holds its own rows.
    parts: undefined,
    definition: query,
    reads,
    options: [...missing.options, ...live.options],
    populated: live.populated || owesRows(known),
  }
}
