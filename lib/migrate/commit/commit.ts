import { throwTogether } from '../../errors/error'
import { readExclusiveLocks } from '../../postgres/catalog/blockers'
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
import { checkClosingSync } from './closing-check'
import { restoreViews } from './restoration'

/** A migration may have saved a view's definition while that was a placeholder's, and made a view from it. */
async function refuseStrayPlaceholders(context: MigrationContext): Promise<void> {
  const stray = (await readNewDefinitions(context.session.read)).filter(({ definition }) =>
    isPlaceholder(definition),
  )
  const why = 'the migration made it from the definition of a placeholder'
  throwTogether(stray.map((view) => wouldLose(nodeOf(context, view), 'its query', why)))
}

/** Whether the transaction ends the run. `isMigrationsTransaction` says that it is the migration's own. */
async function isLastOf(
  { run, session }: MigrationContext,
  isMigrationsTransaction: boolean,
): Promise<boolean> {
  if (!isMigrationsTransaction || run.kind === 'revert') return false
  return run.kind === 'synchronize' || (await readHistory(session)).complete
}

/** Makes the views fit to be committed, or throws. `isMigrationsTransaction` says that the transaction is the migration's own. */
export async function prepareCommit(
  state: RunState,
  isMigrationsTransaction: boolean,
): Promise<PendingBuild | undefined> {
  const { run, ledger, columns, watchlist, changed, ended } = state
  // Whatever changes a table's name or columns closes it to readers.
  if (run.checksClosingSync) for (const oid of await readExclusiveLocks(run.read)) changed.oids.add(oid)
  const mayCheck = changed.oids.size > 0 && ended.length > 0
  if (!ledger.isUsed && columns.lost.length === 0) {
    if (mayCheck)
      await state.change(async (context) => {
        if (await isLastOf(context, isMigrationsTransaction)) await checkClosingSync(context, changed)
      })
    return undefined
  }

  const queries = await queriesIn(run.scope)
  const { down } = await watchlist.missingViews()
  return state.change(async (context) => {
    const isLast = await isLastOf(context, isMigrationsTransaction)
    const withMore = run.kind === 'migrate' && !isLast
    await columns.checkCommit({ withMore })
    if (down.length > 0) await takeOverDown(context)
    const declared = await restoreViews(context, queries, isLast ? 'final' : 'midway')
    await refuseStrayPlaceholders(context)
    if (withMore) await columns.keep(context.session)

    const views = keysOf(ledger.allLifted(owesRows))
    await dropUnusedCopies(context.session, [])
    if (isLast && mayCheck) await checkClosingSync(context, changed, { queries, declared })
    return views.length > 0 ? { views, declared, queries } : undefined
  })
}
