import type { DatabaseError } from 'pg'
import type { PlacedView } from '../declare/declared-view'
import { PgViewsError } from '../errors/error'
import { readSearchPath } from '../postgres/catalog/names'
import { resolveRelations } from '../postgres/catalog/relations'
import { sqlState } from '../postgres/session/server-errors'
import { mayMean, type Name, named, qualified } from '../postgres/sql/name'
import { wordOf, wordsIn } from '../postgres/sql/words'
import { typeormTables } from '../sync/history'
import { queriesIn } from '../sync/operation/scope'
import { restoreViews } from './commit/restoration'
import { emptyViewsIn, fill } from './rows/fill'
import type { RunState } from './state'
import { COLUMNS_DIFFER } from './views/locked-views'
import { isPlaceholder } from './views/placeholder'
import { bringBack, createBlank, dropForNow, takeOverDown, takeOverStandIns } from './views/presence'
import { type Dropped, owesRows } from './views/states'
import type { AnalyzedStatement } from './watch/analyzer'

const [NO_RELATION, NO_TYPE, NO_SCHEMA, NO_COLUMN] = ['42P01', '42704', '3F000', '42703']
const NOT_SUPPORTED = '0A000'
const NAME_TAKEN = ['42P07', '42710']
const HAS_DEPENDENTS = '2BP01'
const CATALOG =
  /^(pg_(class|views|matviews|attribute|indexes|depend|rewrite)|information_schema|(to_)?regclass)$/

/** Returns true only the first time that it gets a remedy's name, so that no remedy is tried twice for a statement. */
export type Once = (remedy: string) => boolean

function among<View extends Name>(words: ReadonlySet<string>, views: Iterable<View>): View[] {
  return [...views].filter(({ name }) => words.has(wordOf(name)))
}

/**
 * Gives a statement the views as it expects them. A view that it reads has its declaration and its rows. A view that it
 * names is there, even if it was dropped or never made. A name that it is about to use is free.
 */
export class Provider {
  /** Whether the lifted views have gone to their declarations since the schema last changed. */
  private upToDate = false

  constructor(private readonly state: RunState) {}

  schemaChanged(): void {
    this.upToDate = false
  }

  /** Whether the statement may meet a view that is not ready for it. */
  async concerns(statement: AnalyzedStatement): Promise<boolean> {
    const { run, ledger, watchlist } = this.state
    const { absent, down } = await watchlist.missingViews()
    if (ledger.allDropped().length + down.length > 0 && (statement.grantsInBulk || this.looksUp(statement)))
      return true
    const unready = ledger.allLifted(
      ({ key, state }) => state !== 'ready' || (!this.upToDate && run.managed.has(key)),
    )
    const all = [...unready, ...ledger.allDropped(), ...absent]
    return (all.length > 0 && among(statement.words, all).length > 0) || this.meetsStandIn(statement)
  }

  /** Readies the views that the statement would otherwise skip or misread without an error. */
  async before(statement: AnalyzedStatement, { oneTry = false } = {}): Promise<void> {
    const { run, ledger, watchlist } = this.state
    const { kind, dynamic, takesColumns } = statement
    if ((await watchlist.missingViews()).down.length > 0) await this.state.change(takeOverDown)
    if (await this.meetsStandIn(statement)) await this.state.change(takeOverStandIns)
    if (ledger.isEmpty && ledger.presumedAbsent().length === 0) return

    const made = await this.keyMadeBy(statement)
    await this.bringBack(
      ledger.allDropped().filter((view) => view.key !== made && this.isSought(view, statement)),
    )
    await this.dropForNow(this.presumedAbsent().filter(({ key }) => key === made))
    if ((kind === 'schema' && !takesColumns) || kind === 'lock') return

    const declared = ledger.allLifted(({ key }) => run.managed.has(key) && key !== made)
    if (declared.length > 0 && (dynamic || among(statement.names, declared).length > 0))
      await this.toDeclarations()
    // A table made from a placeholder with no columns would have none either, so the statement must not find one.
    const blanks = ledger.allLifted(({ query }) => isPlaceholder(query))
    if (takesColumns && !dynamic) await this.dropForNow(among(statement.names, blanks))
    await this.fillAhead(statement, oneTry)
  }

  /** Removes the cause of a failure, if a view is the cause, and says whether it did. */
  async remedy(statement: AnalyzedStatement, error: DatabaseError, once: Once): Promise<boolean> {
    const { ledger } = this.state
    const state = sqlState(error)!
    // REFRESH CONCURRENTLY does not say which view is empty.
    const refreshed = state === NOT_SUPPORTED && statement.kind === 'command' ? (statement.targets ?? []) : []
    const targets = ledger.allLifted(
      (view) => owesRows(view) && refreshed.some((name) => mayMean(name, view)),
    )
    const empty = [...emptyViewsIn(ledger, error), ...targets].filter(({ key }) => once(`fill ${key}`))
    if (empty.length > 0) {
      await this.toDeclarations()
      await this.fill(empty)
      return true
    }
    if ([NO_RELATION, NO_TYPE, NO_SCHEMA, NO_COLUMN].includes(state) || isPlaceholder(error.message))
      return this.supply(statement, error, once)

    const clashing = await this.clashingWith(statement, error)
    return this.dropForNow(clashing.filter(({ key }) => once(`drop ${key}`)))
  }

  /** Creates the declared views among these that are not in the database, and says whether there were any. */
  async createDeclared(
    isWanted: (view: PlacedView) => boolean,
    options?: { blanks: boolean },
  ): Promise<boolean> {
    const wanted = (await this.state.watchlist.missingViews()).absent.filter(isWanted)
    if (wanted.length > 0) await this.toDeclarations(wanted, options)
    return wanted.length > 0
  }

  /** Brings back and fills all views, for a sync or a refresh that the migration calls. */
  async provideAll(): Promise<void> {
    const { ledger } = this.state
    await this.bringBack(ledger.allDropped().filter(({ before }) => before !== 'down'))
    await this.toDeclarations()
    await this.fillIfPossible(ledger.allLifted(owesRows))
  }

  /** Whether a statement reads the catalogs, other than in TypeORM's search for its own table of migrations. */
  private looksUp({ kind, words }: AnalyzedStatement): boolean {
    if (kind === 'write' || kind === 'schema') return false
    return (
      [...words].some((word) => CATALOG.test(word)) &&
      !words.has(wordOf(typeormTables(this.state.run.dataSource).migrations.name))
    )
  }

  /** Whether a statement names a stand-in, or may run DDL, which PostgreSQL would not check against the real view. */
  private async meetsStandIn(statement: AnalyzedStatement): Promise<boolean> {
    const { kind, mayRunDdl, onlyAdds } = statement
    const { standIns } = await this.state.watchlist.missingViews()
    return (
      standIns.length > 0 &&
      (mayRunDdl || (kind === 'schema' && !onlyAdds) || among(statement.names, standIns).length > 0)
    )
  }

  private isSought(view: Dropped, statement: AnalyzedStatement): boolean {
    const { grantsInBulk, dynamic, words, namedDrops, cascading } = statement
    const { run, ledger, migrationsEnded } = this.state
    const isHandMade = !run.managed.has(view.key)
    // A hand-made view that is dropped by name stays dropped, so it has to be there to be dropped.
    if (grantsInBulk || (isHandMade && namedDrops.some((name) => mayMean(name, view)))) return true
    // A dropped view stays absent for the migration that dropped it. It is back for a later one that may see or drop it.
    return (
      ledger.expectation(view.key).droppedAfter !== migrationsEnded &&
      (dynamic || this.looksUp(statement) || words.has(wordOf(view.name)) || cascading.length > 0)
    )
  }

  private async keyMadeBy({ creates }: AnalyzedStatement): Promise<string | undefined> {
    if (!creates || creates.schema) return creates && qualified(creates)
    const [schema] = (await readSearchPath(this.state.run.read)).filter((name) => !name.startsWith('pg_'))
    return qualified({ ...creates, schema })
  }

  /** The views that may have made a statement fail by being there. */
  private async clashingWith(statement: AnalyzedStatement, error: DatabaseError): Promise<Name[]> {
    if (error.code === HAS_DEPENDENTS) return among(wordsIn([error.detail ?? '']), this.presumedAbsent())
    if (error.code === COLUMNS_DIFFER) return this.replacedBy(statement)
    return NAME_TAKEN.includes(error.code!) ? this.presumedAbsent() : []
  }

  /** The views of the ledger that a CREATE OR REPLACE VIEW names. They have to go if it needs other columns. */
  private async replacedBy(statement: AnalyzedStatement): Promise<Name[]> {
    const made = await this.keyMadeBy(statement)
    const views = [...this.presumedAbsent(), ...this.state.ledger.allLifted()]
    const replaced = made
      ? [made]
      : [...(await resolveRelations(this.state.run.read, statement.namedReplacements)).values()]
    return views.filter(({ key }) => replaced.includes(key))
  }

  private async supply(statement: AnalyzedStatement, error: Error, once: Once): Promise<boolean> {
    const { run, ledger, watchlist } = this.state
    const { takesColumns } = statement
    const state = sqlState(error)
    const isBlamed = ({ schema, name }: Name): boolean =>
      state !== NO_COLUMN && error.message.includes(state === NO_SCHEMA ? schema : name)
    const dropped = ledger
      .allDropped()
      .filter(
        ({ key, view }) =>
          state !== NO_COLUMN &&
          !(takesColumns && isPlaceholder(view.definition)) &&
          once(`bring back ${key}`),
      )
    await this.bringBack(dropped)
    const { absent } = await watchlist.missingViews()
    const unfit = ledger
      .allLifted(({ state }) => state === 'placeholder')
      .flatMap(({ key }) => run.managed.get(key) ?? [])
    const wanted = [...absent, ...unfit].filter(
      (view) => !ledger.dropped(view.key) && isBlamed(view) && once(`create ${view.key}`),
    )
    const isOutdated = !this.upToDate && ledger.allLifted().length > 0 && once('declarations')
    if (dropped.length + wanted.length === 0 && !isOutdated) return false

    await this.toDeclarations(wanted, { blanks: !takesColumns })
    await this.fillAhead(statement)
    return true
  }

  /** The views that the migrations take to be absent, and that are in the database. */
  private presumedAbsent(): Name[] {
    const { run, ledger } = this.state
    return ledger.presumedAbsent().flatMap((key) => {
      const view = ledger.dropped(key) ? undefined : (ledger.lifted(key) ?? run.managed.get(key))
      return view ? named(view.schema, view.name) : []
    })
  }

  private async bringBack(views: readonly Dropped[]): Promise<void> {
    if (views.length === 0) return
    await this.state.change((context) => bringBack(context, views))
    this.schemaChanged()
  }

  private async dropForNow(views: readonly Name[]): Promise<boolean> {
    if (views.length > 0) await this.state.change((context) => dropForNow(context, views))
    return views.length > 0
  }

  private async toDeclarations(wanted: readonly PlacedView[] = [], { blanks = true } = {}): Promise<void> {
    if (this.upToDate && wanted.length === 0) return
    const queries = await queriesIn(this.state.run.scope)
    await this.state.change(async (context) => {
      await restoreViews(context, queries, 'forStatement', wanted)
      const unfit = wanted.filter((view) => !context.ledger.all().some(({ key }) => key === view.key))
      for (const view of blanks ? unfit : []) await createBlank(context, view)
    })
    this.upToDate = true
  }

  /**
   * Fills the empty views that a statement may read, if it could catch the error of reading one and so be silently wrong,
   * or if it has `oneTry`. Any other statement gets a view filled when it fails for it.
   */
  private async fillAhead({ names, catches, dynamic }: AnalyzedStatement, oneTry = false): Promise<void> {
    const empty = catches || oneTry ? this.state.ledger.allLifted(owesRows) : []
    await this.fillIfPossible(catches && dynamic ? empty : among(names, empty))
  }

  /** Fills views, and ignores a failure: the statement may not read them, and if it does, the failure comes again. */
  private fillIfPossible(views: readonly Name[]): Promise<void> {
    return this.fill(views).catch((error: unknown) => {
      if (!(error instanceof PgViewsError && error.code === 'BUILD_FAILED')) throw error
    })
  }

  private async fill(views: readonly Name[]): Promise<void> {
    const empty = views.filter(({ key }) => owesRows(this.state.ledger.lifted(key)))
    if (empty.length > 0) await this.state.change((context) => fill(context, empty))
  }
}
