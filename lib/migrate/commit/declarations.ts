import { reconcile } from '../../apply/apply-plan'
import { type Plan, prepare, readSurvey } from '../../apply/prepare-plan'
import { type Queries, queriesOf } from '../../declare/resolve-query'
import { PgViewsError } from '../../errors/error'
import { isMadeAnew } from '../../plan/change'
import { reachable } from '../../plan/graph'
import type { Survey } from '../../plan/view-node'
import { byKey, mayMean } from '../../sql/name'
import { copyView } from '../rows/row-copies'
import type { Site } from '../state'
import { entryFor, newEntry } from '../views/ledger'

export interface Order {
  /** The keys of the views to bring to their declarations. */
  readonly views: readonly string[]
  /** Those among them whose classes may map columns that their queries lack. */
  readonly unmapped: readonly string[]
  /** Views to leave alone, even where one of the others reads them. */
  readonly excluded: readonly string[]
  /**
   * Which declared views beneath go to their declarations too. `feeding` is the plain ones under a materialized
   * view, which the closing sync would replace without filling that again.
   */
  readonly beneath: 'feeding' | 'all' | 'none'
}

/** A view that owes its rows counts as having them. */
export async function surveyOf({ session, ledger }: Site): Promise<Survey> {
  const survey = await readSurvey(session, ledger.entries)
  const live = [...survey.live.values()].map((view) =>
    ledger.lifted.get(view.key)?.owesRows ? { ...view, populated: true } : view,
  )
  return { ...survey, live: byKey(live) }
}

function withSources({ run }: Site, survey: Survey, queries: Queries, order: Order): Set<string> {
  const { managed } = run
  const sourcesOf = (key: string): string[] => {
    const { target, follows } = managed.get(key)!
    const query = queries.get(target)
    const mentions = query instanceof PgViewsError ? [] : query!.mentions
    return [...managed.values()]
      .filter((view) => follows.includes(view.key) || mentions.some((mention) => mayMean(mention, view)))
      .flatMap(({ key: source }) => (order.excluded.includes(source) ? [] : source))
  }
  if (order.beneath === 'all') return reachable(order.views, sourcesOf)

  const isStored = (key: string): boolean => managed.get(key)!.materialized
  const feeding = reachable(order.beneath === 'feeding' ? order.views.filter(isStored) : [], (key) =>
    sourcesOf(key).filter((source) => !isStored(source) && survey.live.has(source)),
  )
  return new Set([...order.views, ...feeding])
}

/** Enters in the ledger what a plan is about to do, and keeps the rows that it would drop. */
async function enter({ run, session, ledger }: Site, { changes, snapshots, survey }: Plan): Promise<void> {
  for (const change of changes) {
    const { key, subject, fill } = change
    const live = snapshots.get(key)
    if (live) {
      const entry = entryFor(live, ledger.lifted.get(key))
      const losesRows = fill && live.materialized && live.populated && !entry.owesRows && run.managed.has(key)
      ledger.lifted.set(
        key,
        losesRows && !entry.copy ? { ...entry, copy: await copyView(session, live) } : entry,
      )
    } else if (isMadeAnew(change) || (fill && !ledger.lifted.has(key))) {
      const { copy, wasAbsent = !ledger.dropped.has(key), wasDown } = ledger.dropped.get(key) ?? {}
      ledger.lifted.set(key, { ...newEntry(subject), copy, wasAbsent, wasDown })
      if (!ledger.dropped.delete(key) && !survey.live.has(key)) ledger.uninvited.add(key)
    }
    if (isMadeAnew(change) || fill) ledger.update(key, { owesRows: fill, filledAfter: undefined })
  }
}

/** Brings views to their declarations as a forced sync would, but fills none. Gives the keys of all that it brought. */
export async function bringToDeclarations(
  site: Site,
  survey: Survey,
  queries: Queries,
  order: Order,
): Promise<Set<string>> {
  const { run, session, ledger } = site
  const keys = withSources(site, survey, queries, order)
  if (keys.size === 0) return keys
  await reconcile(session, async () => {
    const plan = await prepare(session, survey, {
      queries: queriesOf(
        [...keys].map((key) => run.managed.get(key)!),
        queries,
      ),
      down: [...keys].flatMap((key) => ledger.dropped.get(key)?.view ?? []),
      force: true,
      unfilled: true,
      unmapped: new Set(order.unmapped),
    })
    await enter(site, plan)
    return plan
  })
  await ledger.locate(session.read, [...ledger.lifted.values()])
  return keys
}
