import { throwTogether } from '../../errors/error'
import { readExclusiveLocks } from '../../postgres/catalog/blockers'
import { readNewDefinitions } from '../../postgres/catalog/relations'
import { keysOf } from '../../postgres/sql/name'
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

/** Makes the views fit to be committed, or throws. `isMigrationsTransaction` says that the transaction is the migration's own. */
export async function prepareCommit(
  state: RunState,
  isMigrationsTransaction: boolean,
): Promise<PendingBuild | undefined> {
  const { run, ledger, columns, watchlist, changed, ended } = state
  // Whatever changes a table's name or columns closes it to readers.
  if (run.checksClosingSync) for (const oid of await readExclusiveLocks(run.read)) changed.oids.add(oid)
  const mayCheck = changed.oids.size > 0 && ended.length > 0
  const needsViews = ledger.isUsed || columns.lost.length > 0
  if (!needsViews && !mayCheck) return undefined
  const isLast =
    isMigrationsTransaction &&
    (run.kind === 'synchronize' || (run.kind === 'migrate' && (await state.isComplete())))
  if (!needsViews) {
    if (isLast) await run.session((session) => checkClosingSync({ run, session }, changed))
    return undefined
  }

  const queries = await queriesIn(run.scope)
  const { down } = await watchlist.missingViews()
  return state.change(async (context) => {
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
