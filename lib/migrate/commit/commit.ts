import { throwTogether } from '../../errors/error'
import { readNewDefinitions } from '../../postgres/catalog/relations'
import { keysOf } from '../../postgres/sql/name'
import { readHistory } from '../../sync/history'
import { queriesIn } from '../../sync/operation/scope'
import { wouldLose } from '../../sync/plan/view-node'
import type { PendingBuild } from '../rows/builds'
import { dropUnusedCopies } from '../rows/row-copies'
import { type MigrationContext, nodeOf, type RunState } from '../state'
import { isPlaceholder } from '../views/placeholder'
import { takeOverDown } from '../views/presence'
import { owesRows } from '../views/states'
import { restoreViews } from './restoration'

/** A migration may have saved a view's definition while that was a placeholder's, and made a view from it. */
async function refuseStrayPlaceholders(context: MigrationContext): Promise<void> {
  const stray = (await readNewDefinitions(context.session.read)).filter(({ definition }) =>
    isPlaceholder(definition),
  )
  const why = 'the migration made it from the definition of a placeholder'
  throwTogether(stray.map((view) => wouldLose(nodeOf(context, view), 'its query', why)))
}

/** Makes the views fit to be committed, or throws. `isMigrationsTransaction` says that the transaction is the migration's own. */
export async function prepareCommit(
  state: RunState,
  isMigrationsTransaction: boolean,
): Promise<PendingBuild | undefined> {
  const { run, ledger, columns, watchlist } = state
  if (!ledger.isUsed && columns.lost.length === 0) return undefined
  const queries = await queriesIn(run.scope)
  const { down } = await watchlist.missingViews()
  return state.change(async (context) => {
    const { kind } = run
    const isLast =
      isMigrationsTransaction &&
      (kind === 'synchronize' || (kind === 'migrate' && (await readHistory(context.session)).complete))
    await columns.checkCommit({ withMore: kind === 'migrate' && !isLast })
    if (down.length > 0) await takeOverDown(context)
    const declared = await restoreViews(context, queries, isLast ? 'final' : 'midway')
    await refuseStrayPlaceholders(context)

    const views = keysOf(ledger.allLifted(owesRows))
    await dropUnusedCopies(context.session, [])
    return views.length > 0 ? { views, declared, queries } : undefined
  })
}
