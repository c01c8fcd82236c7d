// A view that a migration drops is absent for it, as it would be without this package. If it is declared, or was
// built on one that is, it is noted here, to come back for a statement that needs it, and at the commit.
import { throwTogether } from '../../errors/error'
import { readMissing } from '../../postgres/catalog/names'
import { readRelations, readViewsNamed, type Relation } from '../../postgres/catalog/relations'
import { readSnapshots, type Snapshot } from '../../postgres/catalog/snapshots'
import { readViewsFrom } from '../../postgres/catalog/views'
import { reachable, readersAmong } from '../../postgres/graph'
import { withSavepoint } from '../../postgres/session/savepoint'
import { display, fromKey, keysOf, type Name } from '../../postgres/sql/name'
import { wordOf, wordsIn } from '../../postgres/sql/words'
import { runSteps } from '../../sync/operation/run-steps'
import { fittingsMissingFrom, mergeSnapshots } from '../../sync/plan/merge-snapshots'
import { accessSteps } from '../../sync/plan/step'
import { wouldLose } from '../../sync/plan/view-node'
import { copyView, isCopy } from '../rows/row-copies'
import type { Run } from '../run'
import { type MigrationContext, nodeOf } from '../state'
import type { AnalyzedStatement } from '../watch/analyzer'
import { type Dropped, droppedEntry, intended } from './states'

function isPlainDrop({ kind, columns = [] }: AnalyzedStatement): boolean {
  return kind === 'schema' && columns.every(({ change }) => change === 'drop')
}

/**
 * The declared views that a statement may drop without an error. A plain drop is tried out. Anything else may have
 * effects that outlive a rollback, so it runs only once, and may drop any.
 */
export async function findDroppable(
  run: Run,
  statement: AnalyzedStatement,
  send: () => Promise<unknown>,
): Promise<Name[]> {
  if (!statement.cascades) return []
  const present = [...(await readViewsNamed(run.read, [...run.managed.values()])).values()]
  if (present.length === 0 || !isPlainDrop(statement)) return present
  const tryOut = (): Promise<Map<string, Relation>> => send().then(() => readRelations(run.read, present))
  const left = await withSavepoint(run.client, tryOut, () => false)
  return present.filter(({ oid }) => !left.has(oid))
}

/**
 * The keys of the views that a statement probably drops, whose rows are copied first. For a plain DROP, that is all of
 * them. For code that says DROP, it is those that it names or that read what it names, and all above.
 */
function likelyToFall(statement: AnalyzedStatement, views: readonly Snapshot[]): Set<string> {
  const { words, namedDrops } = statement
  const isNamed = (key: string): boolean => words.has(wordOf(fromKey(key).name))
  const drops = words.has('drop') && (words.has('cascade') || namedDrops.length > 0)
  const roots = views.filter(
    ({ key, reads }) => isPlainDrop(statement) || (drops && [key, ...reads].some(isNamed)),
  )
  return reachable(keysOf(roots), readersAmong(views))
}

/** Adds these views and all above them to `candidates`, with what it would take to bring them back. */
export async function prepareForDrop(
  context: MigrationContext,
  statement: AnalyzedStatement,
  views: readonly Name[],
  named: ReadonlySet<string>,
  candidates: Map<string, Dropped>,
): Promise<void> {
  const { run, session, ledger } = context
  const above = (await readViewsFrom(session.read, views)).filter((view) => !isCopy(view))
  const snapshots = [...(await readSnapshots(session.read, above)).values()]
  const likely = likelyToFall(statement, snapshots)
  for (const live of snapshots) {
    const { key, materialized, populated } = live
    const lifted = ledger.lifted(key)
    const needsCopy = materialized && populated && run.managed.has(key) && likely.has(key)
    const copy =
      (lifted ?? candidates.get(key))?.copy ?? (needsCopy ? await copyView(session, live) : undefined)
    const decidedBy = named.has(key) ? 'migration' : 'class'
    candidates.set(key, droppedEntry(intended(live, lifted), { ...lifted, decidedBy, copy }))
  }
}

/** After the statement: enters the candidates that it has dropped and that are to come back, and gives them. */
export async function noteDrops(
  context: MigrationContext,
  candidates: readonly Dropped[],
): Promise<Snapshot[]> {
  const { run, session, ledger, migrationsEnded } = context
  const views = candidates.map(({ view }) => view)
  const left = await readRelations(session.readPlain, views)
  const fallen = candidates.filter(
    ({ key, view, decidedBy }) => !left.has(view.oid) && (run.managed.has(key) || decidedBy !== 'migration'),
  )
  const declared = keysOf(fallen).filter((key) => run.managed.has(key))
  const returning = reachable(declared, readersAmong(fallen.map(({ view }) => view)))
  const entries = fallen.filter(({ key }) => returning.has(key))
  throwTogether(
    entries.flatMap(({ view }) => {
      const why = `the migration drops it, and this role may not act for its owner ${view.owner} to bring it back`
      return view.mayAct ? [] : wouldLose(nodeOf(context, view), 'the view', why)
    }),
  )
  for (const entry of entries) ledger.droppedByMigration(entry, migrationsEnded)
  return entries.map(({ view }) => view)
}

/** Whether a statement's code may REVOKE on a view. A name that the code puts together could be any. */
function mayRevokeOn({ revokes }: AnalyzedStatement, { name }: Name): boolean {
  return revokes.some((sql) => wordsIn([sql]).has(wordOf(name)) || /\bALL\s+TABLES\b|%|\|\|/i.test(sql))
}

/**
 * After the statement: finds the dropped views that it has made again. A declared one gets its owner and grants
 * back now, so that a later REVOKE holds. One that the migration did not know to be absent gets everything back.
 */
export async function adoptRemade(context: MigrationContext, statement: AnalyzedStatement): Promise<void> {
  const { run, session, ledger } = context
  const remade = await readViewsNamed(session.readPlain, ledger.allDropped())
  if (remade.size === 0) return
  const views = (await readViewsFrom(session.read, [...remade.values()])).filter(({ key }) => remade.has(key))
  for (const [key, live] of await readSnapshots(session.read, views)) {
    const onPurpose = ledger.isPresumedAbsent(key)
    if (onPurpose && !run.managed.has(key)) {
      ledger.disowned(key)
      continue
    }

    const earlier = await withExistingRoles(context, ledger.dropped(key)!.view)
    const merged = mergeSnapshots(live, { ...earlier, droppedByName: onPurpose })
    ledger.adopted(live, fittingsMissingFrom(live, merged))
    const access = accessSteps(nodeOf(context, merged), merged, session.environment)
    const why = 'the statement that made it again may revoke them'
    if (!mayRevokeOn(statement, live)) await runSteps(session, access)
    else session.warn(`${display(live)} does not get its earlier grants back: ${why}.`)
  }
}

/** Leaves out the grants of roles that are gone: while a view is absent, nothing stops a migration from dropping them. */
export async function withExistingRoles({ session }: MigrationContext, view: Snapshot): Promise<Snapshot> {
  const roles = view.grants.flatMap(({ grantee, grantor }) => [grantee ?? grantor, grantor])
  const gone = await readMissing(session.readPlain, 'role', roles)
  const problem = `${display(view)} comes back without its grants to ${gone.join(', ')}`
  if (gone.length > 0) session.warn(`${problem}: there is no such role now.`)
  const grants = view.grants.filter(
    ({ grantee, grantor }) => !gone.includes(grantee!) && !gone.includes(grantor),
  )
  return { ...view, grants }
}
