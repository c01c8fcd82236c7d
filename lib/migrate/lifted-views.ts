import { underLocks } from '../apply/locks'
import { inform } from '../apply/log'
import { runSteps } from '../apply/run-steps'
import { readOids, readSurvivors } from '../catalog/obstacles'
import { readSnapshots, type Snapshot } from '../catalog/snapshots'
import { type LiveView, readViewsFrom } from '../catalog/views'
import { throwTogether } from '../errors'
import { byKey } from '../graph'
import { mergeSnapshots } from '../plan/change'
import { wouldLose } from '../plan/losses'
import { aroundQuery, kindOf } from '../plan/statements'
import { topDown } from '../plan/steps'
import { bareSubject, type Subject } from '../plan/subject'
import { display, mayMean, type Name, type Reference } from '../sql/name'
import type { Statement } from '../sql/statement'
import type { ColumnGuard } from './column-guard'
import type { Run } from './run'

/** The views that are out of a migration's way, each as it was. */
export class LiftedViews {
  private snapshots = new Map<string, Snapshot>()

  constructor(
    private readonly run: Run,
    private readonly columns: ColumnGuard,
  ) {}

  get isEmpty(): boolean {
    return this.snapshots.size === 0
  }

  has(key: string, oid: string): boolean {
    return this.snapshots.get(key)?.oid === oid
  }

  get all(): Snapshot[] {
    return [...this.snapshots.values()]
  }

  clear(): void {
    this.snapshots.clear()
  }

  /** Forgets those that a rollback to a savepoint has put back. */
  forgetSurvivors(): Promise<void> {
    return this.rewrite(async (views) => {
      const alive = await readSurvivors(
        this.run.read,
        views.map(({ oid }) => oid),
      )
      return views.filter(({ oid }) => !alive.has(oid))
    })
  }

  /**
   * Records these views and all above them, and drops them unless the migration is about to. Views that it
   * drops by name would not have protected their columns, so those are not guarded.
   */
  lift(roots: readonly Name[], why: 'in the way' | 'cascade' | 'by name'): Promise<boolean> {
    return this.run.session(async (session) => {
      const views = await readViewsFrom(session.read, roots)
      const subjectOf = (view: LiveView): Subject => bareSubject(view, session.declared.get(view.key))
      const foreign = ({ owner }: LiveView): string =>
        `it is in a migration's way, and this role may not act for its owner ${owner}`
      throwTogether(
        views
          .filter(({ mayAct }) => !mayAct)
          .map((view) => wouldLose(subjectOf(view), 'the view', foreign(view))),
      )
      if (views.length === 0) return false

      inform(session.dataSource, `Stepping aside: ${views.map(display).join(', ')}.`)
      const snapshots = await underLocks(session, { views }, async () => {
        const found = await readSnapshots(session.read, await readViewsFrom(session.read, roots))
        if (why !== 'by name') await this.columns.watch([...found.values()])
        if (why !== 'in the way') return found
        throwTogether(
          [...found.values()].flatMap((view) =>
            view.dependents
              .filter(({ host }) => !found.has(host!))
              .map(({ what }) =>
                wouldLose(subjectOf(view), what, "it depends on this view, which is in a migration's way"),
              ),
          ),
        )
        const drops = topDown([...found.values()]).map((view) => ({
          subject: subjectOf(view),
          sql: `DROP ${kindOf(view)} ${view.key}`,
        }))
        await runSteps(session, drops)
        return found
      })
      for (const [key, snapshot] of snapshots) {
        const earlier = this.snapshots.get(key)
        this.snapshots.set(
          key,
          earlier && earlier.oid !== snapshot.oid ? mergeSnapshots(snapshot, earlier) : snapshot,
        )
      }
      return true
    })
  }

  /** Whether the statement might, with no error, pass over a lifted view or something that hangs on it. */
  wouldBeMissedBy({ sweeps, drops, cascades, targets = [] }: Statement): boolean {
    const isTarget = ({ schema, name, indexes }: Snapshot): boolean =>
      [{ name }, ...indexes].some((part) =>
        targets.some((target) => mayMean(target, { schema, name: part.name })),
      )
    return !this.isEmpty && Boolean(sweeps || (drops && cascades) || this.all.some(isTarget))
  }

  /** Gives a `DROP VIEW` something to drop where the view is lifted already. */
  async standIn(references: readonly Reference[]): Promise<void> {
    const named = this.named(references)
    if (named.length === 0) return
    const present = await readOids(this.run.read, named)
    for (const view of named.filter(({ key }) => !present.has(key))) {
      await this.run.client.query({
        text: aroundQuery(view, { materialized: view.materialized }).join('SELECT'),
      })
    }
  }

  /** The migration itself dropped these. Only a view that this package manages comes back from that. */
  droppedByName(references: readonly Reference[], isManaged: (view: Name) => boolean): void {
    for (const view of this.named(references)) {
      if (isManaged(view)) this.snapshots.set(view.key, { ...view, droppedByName: true })
      else this.snapshots.delete(view.key)
    }
  }

  async rewrite(edit: (views: readonly Snapshot[]) => Promise<readonly Snapshot[]>): Promise<void> {
    if (!this.isEmpty) this.snapshots = byKey(await edit(this.all))
  }

  private named(references: readonly Reference[]): Snapshot[] {
    return this.all.filter((view) => references.some((reference) => mayMean(reference, view)))
  }
}
