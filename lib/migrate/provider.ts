import { sqlState } from '../apply/failures'
import { runSteps } from '../apply/run-steps'
import { queriesIn } from '../apply/scope'
import { typeExists } from '../catalog/relations'
import type { PlacedView } from '../declare/declared-view'
import { PgViewsError } from '../errors'
import { aroundQuery } from '../plan/statements'
import { mayMean, type Name, named, type Reference } from '../sql/name'
import { wordOf } from '../sql/words'
import { revive, takeOverRecords, withdraw } from './drops'
import { emptyViewsIn, fill } from './fill'
import type { Foreseen } from './foresight'
import { type Dropped, newEntry } from './ledger'
import { isPlaceholder, placeholderQuery } from './placeholder'
import { restoreViews } from './restoration'
import { type RunState, type Site, subjectOf } from './site'
import { COLUMNS_DIFFER } from './workbench'

const [NO_RELATION, NO_TYPE, NO_SCHEMA, NO_COLUMN] = ['42P01', '42704', '3F000', '42703']
const NAME_TAKEN = ['42P07', '42710']
const CATALOG =
  /^(pg_(class|views|matviews|attribute|indexes|depend|rewrite)|information_schema|(to_)?regclass)$/

/** Says yes only the first time that it is asked about a remedy. */
type Once = (remedy: string) => boolean

function among<View extends Name>(words: ReadonlySet<string>, views: Iterable<View>): View[] {
  return [...views].filter(({ name }) => words.has(wordOf(name)))
}

function looksUp({ kind, words }: Foreseen): boolean {
  return kind !== 'write' && kind !== 'schema' && [...words].some((word) => CATALOG.test(word))
}

/** For a view whose declaration does not fit yet. It can take grants, which the real one then gets. */
async function createBlank(site: Site, view: PlacedView): Promise<void> {
  const { session, ledger } = site
  const sql = aroundQuery(view, { materialized: view.materialized }).join(placeholderQuery(view, []))
  await runSteps(session, [{ subject: subjectOf(site, view), sql }])
  ledger.lifted.set(view.key, { ...newEntry(view), query: placeholderQuery(view, []), wasAbsent: true })
  ledger.uninvited.add(view.key)
  await ledger.locate(session.read, [view])
}

/**
 * Gives a statement the views as it expects them: one that it reads with its declaration and its rows, one that it
 * names though that was dropped or never made, and none under a name that it is about to use.
 */
export class Provider {
  /** Whether the lifted views have gone to their declarations since the schema last changed. */
  private upToDate = false
  /** The keys of the views that the current migration has dropped. To a later one, they are there. */
  readonly justDropped = new Set<string>()

  constructor(private readonly state: RunState) {}

  schemaChanged(): void {
    this.upToDate = false
  }

  /** Whether the statement may meet a view that is not ready for it. */
  async concerns(statement: Foreseen): Promise<boolean> {
    const { run, ledger, watchlist } = this.state
    const { absent, leftBehind } = await watchlist.wanting()
    const missed = [...ledger.dropped.values(), ...leftBehind]
    if (missed.length > 0 && (statement.sweeps || looksUp(statement))) return true
    const unready = ledger.where(
      ({ key, placeholder, owesRows }) => placeholder || owesRows || (!this.upToDate && run.managed.has(key)),
    )
    const all = [...unready, ...missed, ...absent]
    return all.length > 0 && among(statement.words, all).length > 0
  }

  /** Provides what the statement would pass over or misread with no error. */
  async before(statement: Foreseen): Promise<void> {
    const { run, ledger, watchlist } = this.state
    const { kind, sweeps, dynamic, creates } = statement
    if ((await watchlist.wanting()).leftBehind.length > 0) await this.state.change(takeOverRecords)

    const isMade = (view: Name): boolean => creates !== undefined && mayMean(creates, view)
    const isSought = ({ key, name }: Name): boolean =>
      !this.justDropped.has(key) && (dynamic || looksUp(statement) || statement.words.has(wordOf(name)))
    await this.revive(
      [...ledger.dropped.values()].filter((view) => !isMade(view) && (sweeps || isSought(view))),
    )
    await this.withdraw(this.uninvited().filter(isMade))
    if (kind === 'schema' || kind === 'lock') return

    const declared = ledger.where(({ key }) => run.managed.has(key))
    if (declared.length > 0 && (dynamic || among(statement.names, declared).length > 0))
      await this.toDeclarations()
    await this.fillWhatItReads(statement)
  }

  /** Removes the cause of a failure, if a view is the cause, and says whether it did. */
  async remedy(statement: Foreseen, error: Error, once: Once): Promise<boolean> {
    const { ledger } = this.state
    const state = sqlState(error)!
    const empty = emptyViewsIn(ledger, error).filter(({ key }) => once(`fill ${key}`))
    if (empty.length > 0) {
      await this.toDeclarations()
      await this.fill(empty)
      return true
    }
    if ([NO_RELATION, NO_TYPE, NO_SCHEMA, NO_COLUMN].includes(state) || isPlaceholder(error.message))
      return this.supply(statement, error, once)

    const { creates, words } = statement
    // CREATE OR REPLACE cannot change a view's columns, which the view's stepping aside may have called for.
    const replaced = (
      state === COLUMNS_DIFFER ? among(words, [...this.uninvited(), ...ledger.lifted.values()]) : []
    ).filter((view) => !creates || mayMean(creates, view))
    const clashing = NAME_TAKEN.includes(state) ? this.uninvited() : replaced
    return this.withdraw(clashing.filter(({ key }) => once(`withdraw ${key}`)))
  }

  /** Creates the declared view of this name, if there is one and no relation has the name. */
  async invite(name: Reference | undefined): Promise<void> {
    const { run, watchlist } = this.state
    if (!name || (await typeExists(run.read, name))) return
    const wanted = (await watchlist.wanting()).absent.filter((view) => mayMean(name, view))
    if (wanted.length > 0) await this.toDeclarations(wanted)
  }

  /** For a sync or a refresh that the migration calls, which may need any view. */
  async everything(): Promise<void> {
    const { ledger } = this.state
    await this.revive([...ledger.dropped.values()].filter(({ wasDown }) => !wasDown))
    await this.toDeclarations()
    await this.fillIfPossible(ledger.where(({ owesRows }) => owesRows))
  }

  private async supply(statement: Foreseen, error: Error, once: Once): Promise<boolean> {
    const { ledger, watchlist } = this.state
    const state = sqlState(error)
    const isBlamed = ({ schema, name }: Name): boolean =>
      state !== NO_COLUMN && error.message.includes(state === NO_SCHEMA ? schema : name)
    const dropped = [...ledger.dropped.values()].filter(
      ({ key }) => state !== NO_COLUMN && once(`supply ${key}`),
    )
    await this.revive(dropped)
    const { absent } = await watchlist.wanting()
    const wanted = absent.filter(
      (view) => !ledger.lifted.has(view.key) && isBlamed(view) && once(`invite ${view.key}`),
    )
    const isOutdated = !this.upToDate && ledger.lifted.size > 0 && once('declarations')
    if (dropped.length + wanted.length === 0 && !isOutdated) return false

    await this.toDeclarations(wanted)
    await this.fillWhatItReads(statement)
    return true
  }

  /** Those that are in the database. */
  private uninvited(): Name[] {
    const { run, ledger } = this.state
    return [...ledger.uninvited].flatMap((key) => {
      const view = ledger.dropped.has(key) ? undefined : (ledger.lifted.get(key) ?? run.managed.get(key))
      return view ? named(view.schema, view.name) : []
    })
  }

  private async revive(views: readonly Dropped[]): Promise<void> {
    if (views.length === 0) return
    await this.state.change((site) => revive(site, views))
    this.schemaChanged()
  }

  private async withdraw(views: readonly Name[]): Promise<boolean> {
    if (views.length > 0) await this.state.change((site) => withdraw(site, views))
    return views.length > 0
  }

  private async toDeclarations(wanted: readonly PlacedView[] = []): Promise<void> {
    if (this.upToDate && wanted.length === 0) return
    const queries = await queriesIn(this.state.run.scope)
    await this.state.change(async (site) => {
      await restoreViews(site, queries, 'early', wanted)
      const { lifted, dropped } = site.ledger
      for (const view of wanted)
        if (!lifted.has(view.key) && !dropped.has(view.key)) await createBlank(site, view)
    })
    this.upToDate = true
  }

  private fillWhatItReads({ reads, refreshes }: Foreseen): Promise<void> {
    const empty = this.state.ledger.where(({ owesRows }) => owesRows)
    return this.fillIfPossible(among(reads, empty), refreshes !== undefined)
  }

  /** The statement may not read them after all. If it does, it fails, and the failure comes again. */
  private fillIfPossible(views: readonly Name[], sourcesOnly = false): Promise<void> {
    return this.fill(views, sourcesOnly).catch((error: unknown) => {
      if (!(error instanceof PgViewsError && error.code === 'BUILD_FAILED')) throw error
    })
  }

  private async fill(views: readonly Name[], sourcesOnly = false): Promise<void> {
    const empty = views.filter(({ key }) => this.state.ledger.lifted.get(key)?.owesRows)
    if (empty.length > 0) await this.state.change((site) => fill(site, empty, { sourcesOnly }))
  }
}
