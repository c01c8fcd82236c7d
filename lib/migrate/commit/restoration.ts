import type { Queries } from '../../declare/parse-queries'
import { labelOf } from '../../declare/view-errors'
import { inContext, PgViewsError } from '../../errors/error'
import { reachable, readersAmong } from '../../postgres/graph'
import { isUncommittedEnumValue } from '../../postgres/session/server-errors'
import { display, keysOf, type Name } from '../../postgres/sql/name'
import { type RecordUpdate, updateRecords } from '../../sync/apply/records'
import { type CurrentState, isOrphan } from '../../sync/plan/request'
import { pruneAdvice, wouldLose } from '../../sync/plan/view-node'
import { fill } from '../rows/fill'
import { findUnserved, installStandIns, type Unserved } from '../rows/stand-ins'
import { type MigrationContext, nodeOf, tryChange } from '../state'
import { putBack } from '../views/lift'
import { bringBack, dropForNow } from '../views/presence'
import type { Dropped } from '../views/states'
import { columnsUsedBy } from '../watch/kept-columns'
import { bringToDeclarations, type DeclarationRequest, stateWithOwedRows } from './declarations'

/**
 * What a view comes back from: its declaration, its `previous` definition, or its declared `query` though the class
 * maps more columns. `down` is to stay away until the next sync, and `gone` for good.
 */
type Origin = 'declaration' | 'previous' | 'query' | 'down' | 'gone'

/** `forStatement` is in the middle of a transaction, `midway` a commit with more to come, and `final` the last. */
type Moment = 'forStatement' | 'midway' | 'final'

const MISFITS = [
  'INVALID_SQL',
  'INVALID_DECLARATION',
  'COLUMN_MISMATCH',
  'DEPENDENCY_CYCLE',
  'BUILD_FAILED',
  'WOULD_LOSE_OBJECT',
]

/** How one try at bringing all views back ended. Only the first kind is kept. */
type Outcome =
  | { readonly kind: 'restored'; readonly declared: Set<string> }
  /** These plain views can stay as they are until the closing sync, which builds what they need with no table locked. */
  | { readonly kind: 'postponed'; readonly keys: readonly string[] }
  | { readonly kind: 'misfit'; readonly error: PgViewsError }

function asMisfit(error: unknown): Outcome {
  if (error instanceof PgViewsError && MISFITS.includes(error.code)) return { kind: 'misfit', error }
  throw error
}

/** Brings the views of the ledger, and those above them, to their declarations, giving up on as little as it can. */
class Restoration {
  private readonly names = new Map<string, Name>()
  private origins = new Map<string, Origin>()
  private readonly reasons = new Map<string, PgViewsError>()
  private beneath: DeclarationRequest['beneath']
  private triedAllBeneath = false
  /** Whether the declarations have to fit. */
  private strict: boolean
  private mayPostpone: boolean
  /** The origins as they were before some views were postponed, in case that does not work out. */
  private beforePostponing?: Map<string, Origin>
  private readonly above: (key: string) => Iterable<string>

  constructor(
    private readonly context: MigrationContext,
    private readonly current: CurrentState,
    private readonly queries: Queries,
    private readonly moment: Moment,
    private readonly wanted: readonly Name[],
  ) {
    const { run, ledger } = context
    const { live } = current
    const syncChanges = run.options.force !== false && run.options.update !== false
    this.beneath = syncChanges ? 'feeding' : 'none'
    this.mayPostpone = syncChanges && run.kind !== 'revert'
    this.strict = moment === 'final'
    this.above = readersAmong(live.values())

    const dropped = moment === 'forStatement' ? [] : ledger.allDropped()
    const lifted = [...reachable(keysOf(ledger.allLifted()), this.above)].map((key) => live.get(key)!)
    for (const view of [...lifted, ...dropped, ...wanted]) this.names.set(view.key, view)
    for (const key of this.names.keys()) this.origins.set(key, this.firstOrigin(key))
  }

  /** Gives the keys of the views that are as their declarations say. */
  async carryOut(): Promise<Set<string>> {
    const isRestored = ({ kind }: Outcome): boolean => kind === 'restored'
    for (;;) {
      const outcome = await tryChange(this.context, () => this.attempt(), isRestored).catch(asMisfit)
      if (outcome.kind === 'restored') return outcome.declared
      if (outcome.kind === 'postponed') this.postpone(outcome.keys)
      else if (!this.fallBack(outcome.error)) return new Set()
    }
  }

  private from(...origins: Origin[]): string[] {
    return [...this.origins].filter(([, origin]) => origins.includes(origin)).map(([key]) => key)
  }

  private mustFit(key: string): boolean {
    const { ledger } = this.context
    return this.strict && (ledger.lifted(key) ?? ledger.dropped(key))?.before !== 'down'
  }

  /** A view that the migrations have dropped changes no other by coming back, unless a statement needs it. */
  private mayChangeSources(key: string): boolean {
    return (
      this.moment === 'final' ||
      !this.context.ledger.isPresumedAbsent(key) ||
      keysOf(this.wanted).includes(key)
    )
  }

  /** The origin to try first. Before the last commit a view that was dropped by name stays so: it may be created again. */
  private firstOrigin(key: string): Origin {
    const { run, ledger } = this.context
    if (!run.managed.has(key)) return 'previous'
    if (ledger.dropped(key)?.before === 'down' && this.moment !== 'forStatement') return 'down'
    const entry = ledger.lifted(key) ?? ledger.dropped(key)
    if (this.mustFit(key) || entry?.decidedBy !== 'migration') return 'declaration'
    if (!ledger.isPresumedAbsent(key)) return 'previous'
    const others = ledger.all().filter(({ decidedBy }) => decidedBy === 'class')
    const isNeeded = others.some((other) =>
      (other.state === 'dropped' ? other.view : other).reads.includes(key),
    )
    return isNeeded ||
      this.moment === 'forStatement' ||
      [...this.above(key)].some((other) => !ledger.isPresumedAbsent(other))
      ? 'declaration'
      : 'down'
  }

  private async attempt(): Promise<Outcome> {
    const { context, moment } = this
    const { ledger } = context
    const leaving = this.from('down', 'gone')
    const returning = (): Dropped[] =>
      this.from('declaration', 'previous', 'query').flatMap((key) => ledger.dropped(key) ?? [])
    const [goes, comes] = [
      leaving.flatMap((key) => (ledger.dropped(key) ? [] : this.names.get(key)!)),
      returning(),
    ]
    await dropForNow(context, goes)
    await bringBack(context, comes)

    const current = goes.length + comes.length > 0 ? await stateWithOwedRows(context) : this.current
    this.forgetDeclaredIndexes(current)
    const declared = await bringToDeclarations(context, current, this.queries, {
      views: this.from('declaration', 'query'),
      leading: this.from('declaration', 'query').filter((key) => this.mayChangeSources(key)),
      unmapped: this.from('query'),
      excluded: [
        ...this.from('previous'),
        ...leaving.filter((key) => ledger.dropped(key)?.before !== 'down' || this.reasons.has(key)),
      ],
      beneath: this.beneath,
    })
    const faults = await putBack(context)
    if (moment === 'forStatement') return { kind: 'restored', declared }

    const [error] = [...faults.values(), ...this.notBack(returning())]
    if (error) return { kind: 'misfit', error }
    const unserved = await findUnserved(context)
    const keys = this.postponable(unserved)
    if (keys.length > 0) return { kind: 'postponed', keys }
    await this.provideRows(unserved, declared)
    await this.recordAbsent()
    return { kind: 'restored', declared }
  }

  /** An index of this package's that does not fit is not lost: a sync makes it as it is declared now. */
  private forgetDeclaredIndexes({ records }: CurrentState): void {
    const { run, ledger } = this.context
    for (const { key, missing } of ledger.allLifted((entry) => run.managed.has(entry.key))) {
      const indexes = missing.indexes.filter(({ name }) => !records.get(key)?.indexes.includes(name))
      ledger.amend(key, {}, { indexes })
    }
  }

  private notBack(absent: readonly Name[]): PgViewsError[] {
    const { context } = this
    const views = [...absent, ...context.ledger.allLifted(({ state }) => state === 'placeholder')]
    return views.map((view) => wouldLose(nodeOf(context, view), 'the view', 'it cannot be made again'))
  }

  /** The plain views whose new declarations would have them read an empty view. */
  private postponable(unserved: readonly Unserved[]): string[] {
    return (this.mayPostpone ? unserved : [])
      .flatMap(({ empty, readers }) => (this.context.run.managed.has(empty.key) ? readers : []))
      .filter(
        (key) =>
          this.origins.get(key) === 'declaration' && this.current.live.get(key)?.materialized === false,
      )
  }

  /** Runs REFRESH on views that are hand-made, unserved, or older than later writes. The rest get stand-ins. */
  private async provideRows(unserved: readonly Unserved[], declared: ReadonlySet<string>): Promise<void> {
    const { context, current } = this
    const { run, ledger, writes } = context
    const inside = ledger.allLifted((entry) =>
      entry.state === 'ready'
        ? (entry.filledAfter ?? writes) < writes && current.live.get(entry.key)?.populated
        : !run.managed.has(entry.key),
    )
    await fill(context, [...inside, ...unserved.map(({ empty }) => empty)])
    await installStandIns(context, declared)
  }

  private async recordAbsent(): Promise<void> {
    const { session, ledger } = this.context
    const down = this.from('down').flatMap((key) => ledger.dropped(key) ?? [])
    await updateRecords(session, [
      ...down.map(({ key, view, decidedBy }): RecordUpdate => {
        const droppedByName = decidedBy === 'migration'
        const how = { droppedByName, droppedByCascade: !droppedByName && ledger.isPresumedAbsent(key) }
        const guarded = columnsUsedBy(key, this.context.columns.watched)
        return [view, { managed: true, down: { ...view, ...how, guarded }, refreshedAt: null }]
      }),
      ...this.from('gone').map((key): RecordUpdate => [this.names.get(key)!, null]),
    ])
    for (const view of down.filter(({ before }) => before !== 'down')) {
      const why = this.reasons.get(view.key)?.problem ?? 'The migration dropped it.'
      session.warn(`${display(view)} stays down until the next sync, which restores its grants. ${why}`)
    }
  }

  private postpone(keys: readonly string[]): void {
    this.mayPostpone = false
    this.beforePostponing = new Map(this.origins)
    for (const key of reachable(keys, this.above)) this.origins.set(key, 'previous')
  }

  /** Chooses what to give up in the next try. With nothing left it throws, or before the commit, returns false. */
  private fallBack(error: PgViewsError): boolean {
    if (this.beforePostponing) {
      this.origins = this.beforePostponing
      this.beforePostponing = undefined
      return true
    }
    if (!this.triedAllBeneath) {
      this.triedAllBeneath = true
      this.beneath = 'all'
      return true
    }
    if (isUncommittedEnumValue(error.cause)) this.strict = false
    const { declared } = this.context.session
    const isBlamed = (one: string): boolean =>
      labelOf(declared.get(one) ?? this.names.get(one)!) === error.view
    const key = this.from('declaration', 'previous', 'query').find(isBlamed)
    if (!key && this.beneath === 'all') {
      this.beneath = 'none'
      return true
    }

    const reason = (key && this.reasons.get(key)) || error
    const next = key && this.nextOrigin(key, reason)
    if (next) {
      this.origins.set(key, next)
      this.reasons.set(key, reason)
      return true
    }
    if (this.moment === 'forStatement') return false
    const [beneath] = this.from('down').flatMap((down) => this.reasons.get(down)?.problem ?? [])
    const context = 'The migration is rolled back, because a view that stepped aside for it cannot come back.'
    const isExplained = reason.message.includes(' is an orphan: ')
    const orphan =
      key && !isExplained && isOrphan(this.current, key) ? pruneAdvice(this.names.get(key)!) : undefined
    const note = orphan ?? (beneath && `It misses a view that does not fit either: ${beneath}`)
    throw inContext(context, reason, note)
  }

  private nextOrigin(key: string, reason: PgViewsError): Origin | undefined {
    const { run } = this.context
    const [origin, isForStatement] = [this.origins.get(key), this.moment === 'forStatement']
    if (!run.managed.has(key))
      return isOrphan(this.current, key) && run.options.prune && !isForStatement ? 'gone' : undefined
    if (this.mustFit(key)) return undefined
    if (origin === 'declaration') return 'previous'
    if (origin === 'previous' && reason.code === 'COLUMN_MISMATCH') return 'query'
    // What does not fit the declaration now will not fit it at the next sync either.
    return reason.code === 'WOULD_LOSE_OBJECT' || isForStatement ? undefined : 'down'
  }
}

/** Restores the ledger's views, and creates those in `wanted`. Gives the keys of those that match their classes. */
export async function restoreViews(
  context: MigrationContext,
  queries: Queries,
  moment: Moment,
  wanted: readonly Name[] = [],
): Promise<Set<string>> {
  return new Restoration(context, await stateWithOwedRows(context), queries, moment, wanted).carryOut()
}
