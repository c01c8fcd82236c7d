import { readNewDefinitions } from '../../catalog/relations'
import { throwTogether } from '../../errors/error'
import { wouldLose } from '../../plan/losses'
import { queriesIn } from '../../session/scope'
import { readHistory } from '../history'
import type { Due } from '../rows/builds'
import { dropUnusedCopies } from '../rows/row-copies'
import { type RunState, type Site, subjectOf } from '../state'
import { isPlaceholder } from '../views/placeholder'
import { takeOverDown } from '../views/presence'
import { restoreViews } from './restoration'

/** A migration may have saved a view's definition while that was a placeholder's, and made a view from it. */
async function refuseStrayPlaceholders(site: Site): Promise<void> {
  const stray = (await readNewDefinitions(site.session.read)).filter(({ definition }) =>
    isPlaceholder(definition),
  )
  const why = 'the migration made it from the definition of a placeholder'
  throwTogether(stray.map((view) => wouldLose(subjectOf(site, view), 'its query', why)))
}

/** Makes the views fit to be committed, or throws. `whole` says that the transaction is the migration's own. */
export async function prepareCommit(state: RunState, whole: boolean): Promise<Due | undefined> {
  const { run, ledger, columns, watchlist } = state
  if (!ledger.isUsed && !columns.hasDropped) return undefined
  const queries = await queriesIn(run.scope)
  const { down } = await watchlist.wanting()
  return state.change(async (site) => {
    const { kind } = run
    const isLast =
      whole && (kind === 'synchronize' || (kind === 'migrate' && (await readHistory(site.session)).complete))
    if (kind === 'migrate' && !isLast) columns.checkBeforeMoreMigrations()
    if (down.length > 0) await takeOverDown(site)
    const declared = await restoreViews(site, queries, isLast ? 'final' : 'midway')
    await refuseStrayPlaceholders(site)

    const views = ledger.where(({ owesRows }) => owesRows).map(({ key }) => key)
    await dropUnusedCopies(site.session)
    return views.length > 0 ? { views, declared, queries } : undefined
  })
}
