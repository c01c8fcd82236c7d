import { sqlState } from '../apply/failures'
import { warn } from '../apply/log'
import { type Plan, prepare, readSurvey } from '../apply/prepare'
import { reconcile } from '../apply/reconcile'
import type { RecordUpdate } from '../apply/records'
import { queriesIn } from '../apply/scope'
import type { Session } from '../apply/session'
import type { Snapshot } from '../catalog/snapshots'
import { type Queries, queriesOf } from '../declare/resolve-query'
import { inContext, PgViewsError } from '../errors'
import { reachable } from '../graph'
import { mergeSnapshots } from '../plan/change'
import { bareSubject, labelOf, type Survey } from '../plan/subject'
import { display, mayMean } from '../sql/name'
import type { MigrationOptions } from '../sync-options'
import type { Run } from './run'

/**
 * What a view comes back from. `query` is its declaration, less the columns of the class that the query
 * does not return. `down` is to stay away until the next sync, and `gone` for good.
 */
type Source = 'declaration' | 'previous' | 'query' | 'down' | 'gone'

/** `early` is in the middle of a transaction, `midway` a commit with more to come, and `final` the last. */
export type Moment = 'early' | 'midway' | 'final'

const MISFITS = [
  'INVALID_SQL',
  'INVALID_DECLARATION',
  'COLUMN_MISMATCH',
  'DEPENDENCY_CYCLE',
  'BUILD_FAILED',
  'WOULD_LOSE_OBJECT',
]
const UNCOMMITTED_ENUM_VALUE = '55P04'

/** Finds a way to bring lifted views back, giving up on as little as it can. */
class Restoration {
  private readonly sources = new Map<Snapshot, Source>()
  private readonly reasons = new Map<Snapshot, PgViewsError>()
  /**
   * Which declared views beneath are brought to their declarations too. At first it is the plain ones that
   * feed a lifted materialized view, which the closing sync would replace without filling that again.
   */
  private beneath: 'feeding' | 'all' | 'none' = 'feeding'
  /** Whether the declarations have to fit. */
  private strict: boolean

  constructor(
    private readonly session: Session,
    private readonly survey: Survey,
    private readonly queries: Queries,
    views: readonly Snapshot[],
    private readonly moment: Moment,
    private readonly options: MigrationOptions,
  ) {
    this.strict = moment === 'final'
    for (const view of views) this.sources.set(view, this.firstSource(view, views))
  }

  /** Gives the views that stay down. */
  async carryOut(): Promise<Snapshot[]> {
    for (;;) {
      try {
        await this.session.attempt(() =>
          reconcile(
            this.session,
            () => this.plan(),
            () => this.records(),
          ),
        )
        break
      } catch (error) {
        if (!(error instanceof PgViewsError && MISFITS.includes(error.code))) throw error
        this.giveWay(error)
      }
    }
    const down = this.from('down')
    for (const view of this.moment === 'early' ? [] : down) {
      const why = this.reasons.get(view)?.problem ?? 'The migration dropped it.'
      warn(
        this.session.dataSource,
        `${display(view)} stays down until the next sync, which restores its grants. ${why}`,
      )
    }
    return down
  }

  private isManaged({ key }: Snapshot): boolean {
    return this.survey.declared.get(key)?.source !== undefined
  }

  private from(...sources: Source[]): Snapshot[] {
    return [...this.sources].filter(([, source]) => sources.includes(source)).map(([view]) => view)
  }

  /** Midway, a migration that drops a view by name has its way: a later one may create it again. */
  private firstSource(view: Snapshot, all: readonly Snapshot[]): Source {
    if (!this.isManaged(view)) return 'previous'
    if (this.strict || !view.droppedByName) return 'declaration'
    if (this.survey.live.has(view.key)) return 'previous'
    return all.some((other) => other.reads.includes(view.key) && !other.droppedByName)
      ? 'declaration'
      : 'down'
  }

  private async plan(): Promise<Plan> {
    const { session, survey, queries } = this
    const managed = [...survey.declared.values()].filter(({ source }) => source !== undefined)
    const excluded = new Set(this.from('previous', 'down').map(({ key }) => key))
    const beneath = (key: string): string[] => {
      const { target, follows } = survey.declared.get(key)!
      const query = queries.get(target)
      const mentions = query instanceof PgViewsError ? [] : query!.mentions
      return managed
        .filter((view) => follows.includes(view.key) || mentions.some((mention) => mayMean(mention, view)))
        .flatMap(({ key: source }) => (excluded.has(source) ? [] : source))
    }
    const isStored = (key: string): boolean => survey.declared.get(key)!.materialized
    const own = this.from('declaration', 'query').map(({ key }) => key)
    const { force, update } = this.options
    const feeding =
      this.beneath === 'feeding' && force !== false && update !== false ? own.filter(isStored) : []
    const keys = new Set([
      ...reachable(own, this.beneath === 'all' ? beneath : () => []),
      ...reachable(feeding, (key) =>
        beneath(key).filter((source) => !isStored(source) && survey.live.has(source)),
      ),
    ])
    const lifted = this.from('declaration', 'previous', 'query')
    const stored = [...keys]
      .filter((key) => !lifted.some((view) => view.key === key))
      .flatMap((key) => survey.records.get(key)?.down ?? [])
    const due = managed.filter(({ key }) => keys.has(key))
    const plan = await prepare(session, survey, {
      queries: queriesOf(due, queries),
      down: [...lifted, ...stored],
      force: true,
      inPlace: true,
      unmapped: new Set(this.from('query').map(({ key }) => key)),
    })

    const filled = plan.changes.filter(({ fill }) => fill).map(({ subject }) => display(subject))
    if (filled.length > 0) {
      warn(
        session.dataSource,
        `Refilling ${filled.join(', ')} while the migration holds its locks; readers wait for that.`,
      )
    }
    return plan
  }

  private records(): RecordUpdate[] {
    return [
      ...this.from('down').map((view): RecordUpdate => [
        view,
        { managed: true, down: view, refreshedAt: null },
      ]),
      ...this.from('gone').map((view): RecordUpdate => [view, null]),
    ]
  }

  /** Prepares the next try, or throws if there is none. */
  private giveWay(error: PgViewsError): void {
    if (this.beneath === 'feeding') {
      this.beneath = 'all'
      return
    }
    if (sqlState(error.cause) === UNCOMMITTED_ENUM_VALUE) this.strict = false
    const view = this.from('declaration', 'previous', 'query').find(
      (candidate) => labelOf(bareSubject(candidate, this.survey.declared.get(candidate.key))) === error.view,
    )
    if (!view && this.beneath === 'all') {
      this.beneath = 'none'
      return
    }

    const reason = (view && this.reasons.get(view)) ?? error
    const next = view && this.nextSource(view, reason)
    if (!next) {
      const [beneath] = this.from('down').flatMap((down) => this.reasons.get(down)?.problem ?? [])
      const context =
        'The migration is rolled back, because a view that stepped aside for it cannot come back.'
      throw inContext(context, reason, beneath && `It misses a view that does not fit either: ${beneath}`)
    }
    this.sources.set(view, next)
    this.reasons.set(view, reason)
  }

  private nextSource(view: Snapshot, reason: PgViewsError): Source | undefined {
    const isOrphan = this.survey.records.get(view.key)?.managed && !this.survey.declared.has(view.key)
    if (!this.isManaged(view)) return isOrphan && this.options.prune ? 'gone' : undefined
    if (this.strict) return undefined
    if (this.sources.get(view) === 'declaration') return 'previous'
    if (this.sources.get(view) === 'previous' && reason.code === 'COLUMN_MISMATCH') return 'query'
    // What does not fit the declaration now will not fit it at the next sync either.
    return reason.code === 'WOULD_LOSE_OBJECT' ? undefined : 'down'
  }
}

/**
 * Brings views back from their declarations, and hand-made ones from their own definitions. Only at
 * the `final` moment must a declaration fit the database. Gives the views that stay down.
 */
export async function restoreViews(
  run: Run,
  views: readonly Snapshot[],
  moment: Moment,
): Promise<Snapshot[]> {
  const queries = await queriesIn(run.scope)
  return run.session(async (session) => {
    const survey = await readSurvey(session, views)
    const whole = views.map((view) => {
      const stored = survey.records.get(view.key)?.down
      return stored && stored.oid !== view.oid ? mergeSnapshots(view, stored) : view
    })
    return new Restoration(session, survey, queries, whole, moment, run.options).carryOut()
  })
}
