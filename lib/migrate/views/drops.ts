// A view that a migration drops is absent for it, as it would be without this package. If it is declared, or was
// built on one that is, it is noted here, to come back for a statement that needs it, and at the commit.
import { PgViewsError, throwTogether } from '../../errors/error'
import type { Reader } from '../../postgres/catalog/reader'
import { readRelations, type Relation, resolveRelations } from '../../postgres/catalog/relations'
import { readSnapshots, type Snapshot } from '../../postgres/catalog/snapshots'
import { readViewsFrom } from '../../postgres/catalog/views'
import { reachable, readersAmong } from '../../postgres/graph'
import { fromKey, keysOf, type Name } from '../../postgres/sql/name'
import { lockTimeoutSetting, setLocally } from '../../postgres/sql/settings'
import type { Statement } from '../../postgres/sql/statement'
import type { ViewSession } from '../../sync/operation/view-session'
import { wouldLose } from '../../sync/plan/view-node'
import { readBereft, readDependencies } from '../catalog/dependencies'
import { readViewsOnColumns } from '../catalog/obstacles'
import { copyView, isCopy } from '../rows/row-copies'
import type { Run } from '../run'
import { type MigrationContext, nodeOf, type RunState } from '../state'
import type { AnalyzedStatement } from '../watch/analyzer'
import { type Dropped, droppedEntry, intended } from './states'

/** The relations that statements drop, or whose views they drop with a column. */
async function readRoots(run: Run, statements: readonly Statement[]): Promise<Name[]> {
  const named = statements.flatMap(({ droppedViews, droppedTables }) => droppedViews ?? droppedTables ?? [])
  const roots = Array.from((await resolveRelations(run.read, named)).values(), fromKey)
  for (const { columns = [] } of statements)
    roots.push(
      ...(await readViewsOnColumns(
        run,
        columns.filter(({ cascades }) => cascades),
      )),
    )
  return roots
}

/**
 * Watches one statement for the declared views that it drops without an error. What it takes to bring a view back has
 * to be read beforehand. If the statement drops a view that it was not expected to, it is rolled back and sent again.
 */
export class Drops {
  /** The views that it may drop, each in the state that it would then have, by key. */
  readonly candidates = new Map<string, Dropped>()
  /** The declared views before the statement, and those that an earlier try of it has dropped. */
  private present: Relation[] = []
  private readonly unexpected: Name[] = []
  /** The keys of the views that it drops by name. */
  private named: string[] = []

  constructor(
    private readonly state: RunState,
    private readonly statement: AnalyzedStatement,
  ) {}

  /** Call before each try. */
  async foresee(): Promise<void> {
    const [{ run, watchlist }, { kind, cascading, mayRunDdl, namedDrops }] = [this.state, this.statement]
    this.present = cascading.length > 0 || mayRunDdl ? (await watchlist.missingViews()).present : []
    if (this.present.length === 0) return
    this.named = [...(await resolveRelations(run.read, namedDrops)).values()]
    const roots = [
      ...this.unexpected,
      ...(await readRoots(
        run,
        cascading.filter(({ isGuess }) => !isGuess),
      )),
    ]
    const doomed = roots.length > 0 ? await run.session(({ read }) => this.declaredAmong(read, roots)) : []
    if (doomed.length > 0)
      await this.state.change((context) => this.prepare(context.session, doomed, context))

    // Where it is only a guess what code drops, all views are read. That must cost no wait and no copy.
    if (kind === 'schema' || !cascading.some(({ isGuess, drops }) => isGuess || drops)) return
    await run
      .session(async (session) => {
        await session.execute(setLocally(lockTimeoutSetting(1)))
        await this.prepare(session, this.present)
      })
      .catch((error: unknown) => {
        if (!(error instanceof PgViewsError && error.code === 'LOCK_TIMEOUT')) throw error
      })
  }

  /** Call after a try. If it says no, the try has to be rolled back. */
  async wereForeseen(): Promise<boolean> {
    const left = await readRelations(this.state.run.read, this.present)
    const isPrepared = ({ key, oid }: Relation): boolean => {
      const { view, copy } = this.candidates.get(key) ?? {}
      const lacksRows =
        view?.materialized && view.populated && !copy && !keysOf(this.unexpected).includes(key)
      // A second try spares a fill under the migration's locks, but is not worth a gap in a sequence.
      return view?.oid === oid && (!lacksRows || this.statement.counts)
    }
    const gone = this.present.filter((view) => !left.has(view.oid) && !isPrepared(view))
    this.unexpected.push(...gone)
    if (gone.length > 0) this.state.invalidate()
    return gone.length === 0
  }

  /** After the statement: enters the candidates that it has dropped and that are to come back, and gives them. */
  async enter(context: MigrationContext): Promise<Snapshot[]> {
    const { run, session, ledger, migrationsEnded } = context
    const candidates = [...this.candidates.values()]
    const left = await readRelations(
      session.readPlain,
      candidates.map(({ view }) => view),
    )
    const fallen = candidates.filter(({ view }) => !left.has(view.oid))
    const above = (views: readonly Dropped[], keys: readonly string[]): Set<string> =>
      reachable(keys, readersAmong(views.map(({ view }) => view)))
    const returning = above(
      fallen,
      keysOf(fallen).filter((key) => run.managed.has(key)),
    )
    // A hand-made view stays dropped if it would have fallen without the declared ones, be it that it is absent already.
    const absent = this.statement.cascading.length > 0 ? ledger.allDropped() : []
    const handMade = [...fallen, ...absent].filter(({ key }) => !run.managed.has(key))
    const bereft = await readBereft(
      session.readPlain,
      handMade.flatMap(({ dependencies = [] }) => dependencies),
    )
    // So does one that an extension kept, since only the extension could make it again.
    const kept = keysOf(fallen.filter(({ view }) => view.isKept))
    const gone = above(
      handMade,
      [...this.named, ...bereft, ...kept].filter((key) => !run.managed.has(key)),
    )
    for (const { key } of absent) if (gone.has(key)) ledger.disowned(key)
    const entries = fallen.filter(({ key }) => returning.has(key) && !gone.has(key))
    throwTogether(
      entries.flatMap(({ view }) => {
        const why = `the migration drops it, and this role may not act for its owner ${view.owner} to bring it back`
        return view.mayAct ? [] : wouldLose(nodeOf(context, view), 'the view', why)
      }),
    )
    for (const entry of entries) ledger.droppedByMigration(entry, migrationsEnded)
    return entries.map(({ view }) => view)
  }

  private async declaredAmong(read: Reader, roots: readonly Name[]): Promise<Name[]> {
    return (await readViewsFrom(read, roots)).filter(({ key }) => this.state.run.managed.has(key))
  }

  /** Makes these views and all above them candidates. With a `context`, their rows are copied too. */
  private async prepare(
    session: ViewSession,
    views: readonly Name[],
    context?: MigrationContext,
  ): Promise<void> {
    const { run, ledger } = this.state
    const above = (await readViewsFrom(session.read, views)).filter((view) => !isCopy(view))
    const needs = above.some(({ key }) => !run.managed.has(key))
      ? await readDependencies(session.read, above)
      : []
    for (const [key, live] of await readSnapshots(session.read, above)) {
      const lifted = ledger.lifted(key)
      const needsCopy = context && live.materialized && live.populated && run.managed.has(key)
      const copy =
        lifted?.copy ??
        this.candidates.get(key)?.copy ??
        (needsCopy ? await copyView(context, live) : undefined)
      const decidedBy = this.named.includes(key) ? 'migration' : 'class'
      const dependencies = run.managed.has(key) ? [] : needs.filter((need) => need.key === key)
      this.candidates.set(key, {
        ...droppedEntry(intended(live, lifted), { ...lifted, decidedBy, copy }),
        dependencies,
      })
    }
  }
}
