import { queriesIn } from '../apply/scope'
import { readNewDefinitions } from '../catalog/relations'
import { throwTogether } from '../errors'
import { wouldLose } from '../plan/losses'
import { bareSubject } from '../plan/subject'
import type { Due } from './builds'
import { takeOverRecords } from './drops'
import { readHistory } from './history'
import { isPlaceholder } from './placeholder'
import { restoreViews } from './restoration'
import { dropUnusedCopies } from './row-copies'
import type { RunState, Site } from './site'

/** A migration may have saved a view's definition while that was a placeholder's, and made a view from it. */
async function refuseStrayPlaceholders({ session }: Site): Promise<void> {
  const stray = (await readNewDefinitions(session.read)).filter(({ definition }) => isPlaceholder(definition))
  const why = 'the migration made it from the definition of a placeholder'
  throwTogether(
    stray.map((view) => wouldLose(bareSubject({ ...view, materialized: false }), 'its query', why)),
  )
}

/** Makes the views fit to be committed, or throws. `whole` says that the transaction is the migration's own. */
export async function prepareCommit(state: RunState, whole: boolean): Promise<Due | undefined> {
  const { run, ledger, columns, watchlist } = state
  if (!ledger.isUsed && !columns.hasDropped) return undefined
  const queries = await queriesIn(run.scope)
  const { leftBehind } = await watchlist.wanting()
  return state.change(async (site) => {
    const { kind } = run
    const isLast =
      whole && (kind === 'synchronize' || (kind === 'migrate' && (await readHistory(site.session)).complete))
    if (kind === 'migrate' && !isLast) columns.checkBeforeMoreMigrations()
    if (leftBehind.length > 0) await takeOverRecords(site)
    const declared = await restoreViews(site, queries, isLast ? 'final' : 'midway')
    await refuseStrayPlaceholders(site)

    const views = ledger.where(({ owesRows }) => owesRows).map(({ key }) => key)
    await dropUnusedCopies(site.session)
    return views.length > 0 ? { views, declared, queries } : undefined
  })
}
