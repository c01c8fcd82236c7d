import { type PgViewsError, throwTogether } from '../../errors/error'
import { readRevokedSince } from '../../postgres/catalog/access'
import type { Dependent } from '../../postgres/catalog/dependents'
import type { Relation } from '../../postgres/catalog/relations'
import { readSnapshots, type Snapshot } from '../../postgres/catalog/snapshots'
import { readViewsFrom } from '../../postgres/catalog/views'
import { sourcesFirst } from '../../postgres/graph'
import { sqlState } from '../../postgres/session/server-errors'
import { display, identifier, type Name, named } from '../../postgres/sql/name'
import { verifyViews } from '../../sync/apply/verify'
import { trialName } from '../../sync/compare/trials'
import { runSteps, trySteps } from '../../sync/operation/run-steps'
import { canCarry } from '../../sync/plan/losses'
import { droppedColumnCheck, meaningCheck, queryOfView } from '../../sync/plan/meaning'
import { routineSteps } from '../../sync/plan/routines'
import { dropView, kindOf, liveKindOf } from '../../sync/plan/statements'
import { accessSteps, type Step, stepsOf } from '../../sync/plan/step'
import { keptIsInTheWay, wouldLose } from '../../sync/plan/view-node'
import { lockViews } from '../locks/lock-ahead'
import { copyView, isCopy } from '../rows/row-copies'
import { type MigrationContext, nodeOf } from '../state'
import { attachFittings } from './fittings'
import { asText, placeholderQuery } from './placeholder'
import { intended, type Lifted } from './states'
import { defineStep, isCheckOption } from './view-steps'

export const COLUMNS_DIFFER = '42P16'
/** A server with workers gives them a placeholder, and will not replace that by a query on a table that they lack. */
const NOT_SUPPORTED = '0A000'
const UNDEFINED_COLUMN = '42703'

/**
 * Some views and all above them, locked, to be given other queries. A plain view keeps its OID while its columns
 * stay the same. Any other is made anew, and the views on it are placeholders for that moment. Each keeps its name,
 * kind, owner and grants throughout, and the ledger holds the rest.
 */
export class LockedViews {
  private readonly touched = new Set<string>()
  private readonly changed = new Set<string>()
  /** Views that were made anew here, and so have nothing on them but grants. */
  private readonly bare = new Set<string>()
  /** Views that depend on nothing any more, being gone or a stand-in. */
  private readonly detached = new Set<string>()

  private constructor(
    private readonly context: MigrationContext,
    /** The views as they were found, by key. */
    readonly views: ReadonlyMap<string, Snapshot>,
  ) {}

  static async open(context: MigrationContext, roots: readonly Name[]): Promise<LockedViews> {
    const { session } = context
    const find = async (): ReturnType<typeof readViewsFrom> =>
      (await readViewsFrom(session.read, roots)).filter((view) => !isCopy(view))
    const views = await find()
    const kept = views.filter(({ key, isKept }) => isKept && !context.run.managed.has(key))
    throwTogether(kept.map((view) => keptIsInTheWay(nodeOf(context, view))))
    const waited = await lockViews(session, views)
    const locked = new LockedViews(context, await readSnapshots(session.read, waited ? await find() : views))
    const revoked =
      session.environment.keepsSnapshot && views.length > 0
        ? await readRevokedSince(session.readPlain, views)
        : []
    const nextStep = 'Run the migration again.'
    const why = "it came after the snapshot of the migration's transaction"
    throwTogether(
      revoked.map((key) => wouldLose(nodeOf(context, locked.views.get(key)!), 'a REVOKE', why, { nextStep })),
    )
    for (const { key } of locked.views.values()) if (context.ledger.lifted(key)) locked.entry(key)
    return locked
  }

  intended(key: string): Snapshot {
    return intended(this.views.get(key)!, this.entry(key))
  }

  /**
   * Turns a view into a placeholder. `thoroughly` is for one whose column types, rules or triggers are in the way
   * too.
   */
  async makePlaceholder(key: string, thoroughly = false): Promise<void> {
    if (this.entry(key).state === 'placeholder' && !thoroughly) return
    const view = this.intended(key)
    const columns = thoroughly ? asText(view.columns) : view.columns
    const query = placeholderQuery(view, columns)
    if (view.materialized || thoroughly) {
      const successor = trialName(view.schema)
      await this.run([defineStep(this.context, view, query, { name: successor })])
      await this.replaceWith(key, successor)
    } else {
      this.checkOwner(view)
      await this.run([defineStep(this.context, view, query, { replace: true })])
    }
    this.changed.add(key)
    this.context.ledger.becamePlaceholder(key)
    this.context.ledger.amend(key, {}, { options: view.options.filter(isCheckOption) })
  }

  /** Gives each placeholder the first of its `queries` that fits, and says why for those that none does. */
  async putBack(
    queries: (entry: Lifted) => AsyncIterable<string> | string[],
  ): Promise<Map<string, PgViewsError>> {
    const { ledger } = this.context
    const faults = new Map<string, PgViewsError>()
    const ordered = sourcesFirst([...this.views.values()], (view) => (ledger.lifted(view.key) ?? view).reads)
    for (const { key } of ordered) {
      const entry = ledger.lifted(key)
      if (entry?.state !== 'placeholder') continue
      for await (const query of queries(entry)) {
        const fault = await this.redefine(key, query)
        if (!fault) {
          faults.delete(key)
          break
        }
        if (!faults.has(key)) faults.set(key, fault)
      }
    }
    return faults
  }

  /** Puts a copy of a view's rows in its place. */
  async standIn(key: string, copy: Relation): Promise<void> {
    await this.replaceWith(key, copy)
    this.context.ledger.gotItsQuery(key)
    this.detached.add(key)
  }

  /** Drops a view, and returns what it is to come back as. */
  async remove(key: string): Promise<Snapshot> {
    const live = this.current(key)
    const view = await this.prepareToDrop(key, { carries: false })
    await this.run(stepsOf(nodeOf(this.context, view), dropView(live, view)))
    this.detached.add(key)
    return view
  }

  /** Gives a view's name, owner, grants, functions and policies to `successor`, and drops it. */
  private async replaceWith(key: string, successor: Name): Promise<void> {
    const live = this.current(key)
    const view = await this.prepareToDrop(key, { carries: true })
    const [node, kind, old] = [nodeOf(this.context, view), kindOf(view), trialName(view.schema)]
    const { environment } = this.context.session
    const routines = routineSteps(new Map([[node, view]]), environment)
    const moves = [
      `ALTER ${liveKindOf(live)} ${key} RENAME TO ${identifier(old.name)}`,
      ...(successor.schema === view.schema
        ? []
        : [`ALTER ${kind} ${successor.key} SET SCHEMA ${identifier(view.schema)}`]),
      `ALTER ${kind} ${named(view.schema, successor.name).key} RENAME TO ${identifier(view.name)}`,
    ]
    await this.run([
      ...routines.setAside,
      ...stepsOf(node, moves),
      ...accessSteps(node, view, environment),
      ...routines.create(new Set()),
      ...routines.finish,
      ...routines.drop(key),
      ...stepsOf(node, dropView(live, old)),
    ])
  }

  /** The view's snapshot for DROP and ALTER. A view that was made anew here has no parts any more. */
  private current(key: string): Snapshot {
    return this.bare.has(key) ? this.intended(key) : this.views.get(key)!
  }

  /** Readies a view to be dropped: the views on it become placeholders, and the ledger takes what hangs on it. */
  private async prepareToDrop(key: string, { carries }: { carries: boolean }): Promise<Snapshot> {
    const { run, session, ledger } = this.context
    const [live, view] = [this.views.get(key)!, this.intended(key)]
    this.checkOwner(view)
    if (!this.bare.has(key)) {
      if (live.materialized && live.populated && run.managed.has(key) && !this.entry(key).copy)
        ledger.amend(key, { copy: await copyView(this.context, live) })
      if (live.parts && !run.managed.has(key))
        session.warn(
          `${display(live)} is an ordinary materialized view from here on, until a sync that has its class.`,
        )
      const dependents = live.dependents.filter(({ routine }) => !carries || !canCarry(live, routine))
      await this.detach(live, dependents)
    }
    this.bare.add(key)
    this.changed.add(key)
    ledger.amend(key, {}, { indexes: view.indexes, attachments: view.attachments })
    ledger.setOwesRows(key, view.materialized && view.populated)
    return view
  }

  /** Puts back what hangs on the views, except on those in `keepBare`. Gives the first fault of each view. */
  async close(keepBare: ReadonlySet<string> = new Set()): Promise<Map<string, PgViewsError>> {
    const { session, ledger, replacements } = this.context
    const entries = ledger.allLifted(({ key }) => this.touched.has(key))
    for (const { key, definition } of await ledger.locate(session.read, entries))
      ledger.amend(key, { printed: definition })

    const due = entries.filter(({ key }) => !keepBare.has(key))
    const wanted = new Map(due.map(({ key, missing }) => [nodeOf(this.context, this.intended(key)), missing]))
    const misfits = await attachFittings(session, wanted, () => replacements.rewrite())
    await this.verify(entries.filter(({ key }) => this.changed.has(key)))
    const faults = new Map<string, PgViewsError>()
    for (const { key, missing } of due) {
      const indexes = missing.indexes.filter((index) => misfits.has(index))
      const attachments = missing.attachments.filter((attachment) => misfits.has(attachment))
      ledger.amend(key, {}, { indexes, attachments })
      const first = indexes[0] ?? attachments[0]
      if (first) faults.set(key, misfits.get(first)!)
    }
    return faults
  }

  /** A view's entry in the ledger. The first call makes it, or brings it up to date. */
  entry(key: string): Lifted {
    const { ledger } = this.context
    if (!this.touched.has(key)) ledger.enter(this.views.get(key)!)
    this.touched.add(key)
    return ledger.lifted(key)!
  }

  /** Checks the views' grants, and that those which have their query back use the operators that they had at first. */
  private verify(entries: readonly Lifted[]): Promise<void> {
    const expected = entries.map(({ key, state, meaning }) => {
      const view = this.views.get(key)!
      const hasQuery = state !== 'placeholder' && !this.detached.has(key)
      return [
        nodeOf(this.context, view),
        { ...view, columnTypes: undefined, ...(hasQuery && meaning) },
      ] as const
    })
    return verifyViews(this.context.session, new Map(expected))
  }

  /** Gives a placeholder a query. If that does not fit, nothing changes, and the error is returned. */
  private async redefine(key: string, query: string): Promise<PgViewsError | undefined> {
    const [{ session }, view] = [this.context, this.intended(key)]
    // The migration may have renamed the placeholder's columns.
    const { columns, columnUses }: Partial<Snapshot> = query === this.entry(key).formerQuery ? {} : view
    const define = async (name: Name): Promise<PgViewsError | undefined> => {
      const step = defineStep(this.context, view, query, { name, replace: name === view, columns })
      const check = meaningCheck(step, { sql: view.definition, columnUses }, queryOfView(name))
      const fault = await trySteps(session, [step, ...check])
      const isClear =
        !fault || !columnUses || [COLUMNS_DIFFER, UNDEFINED_COLUMN].includes(sqlState(fault.cause)!)
      return isClear ? fault : ((await trySteps(session, [droppedColumnCheck(step, columnUses)])) ?? fault)
    }

    const inPlace = view.materialized ? undefined : await define(view)
    if (inPlace && ![COLUMNS_DIFFER, NOT_SUPPORTED].includes(sqlState(inPlace.cause)!)) return inPlace
    if (inPlace || view.materialized) {
      const successor = trialName(view.schema)
      const fault = await define(successor)
      if (fault) return fault
      await this.replaceWith(key, successor)
    }
    this.changed.add(key)
    this.context.ledger.gotItsQuery(key)
    // A query that needed the replacements of its names is the view's own from now on.
    this.context.ledger.amend(key, { query }, { options: [] })
    return undefined
  }

  private async detach(view: Snapshot, all: readonly Dependent[]): Promise<void> {
    const why = "it depends on this view, which is in a migration's way"
    const dependents = all.filter(({ host }) => !this.detached.has(host!))
    throwTogether(
      dependents
        .filter(({ host }) => !this.views.has(host!))
        .map(({ what }) => wouldLose(nodeOf(this.context, view), what, why)),
    )
    for (const { host, what } of dependents) {
      const byQuery = what.includes('_RETURN') && !this.views.get(host!)!.holdsRowsOf.includes(view.key)
      await this.makePlaceholder(host!, !byQuery && !this.bare.has(host!))
    }
  }

  private checkOwner(view: Snapshot): void {
    const why = `it is in a migration's way, and this role may not act for its owner ${view.owner}`
    if (!view.mayAct) throw wouldLose(nodeOf(this.context, view), 'the view', why)
  }

  private run(steps: readonly Step[]): Promise<void> {
    return runSteps(this.context.session, steps)
  }
}
