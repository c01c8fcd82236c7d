// An incremental view in a migration's way becomes an ordinary materialized view, and steps aside as one. Its captures
// stay unless they are in the way themselves: dropping a trigger closes a table that the migration may never touch.
import type { Run } from '../migrate/run'
import type { RunState } from '../migrate/state'
import type { AnalyzedStatement } from '../migrate/watch/analyzer'
import { readParts, readPartsNamed } from '../postgres/catalog/parts'
import type { Session } from '../postgres/session/session'
import { fromKey, type Name } from '../postgres/sql/name'
import { wordOf } from '../postgres/sql/words'
import { runSteps } from '../sync/operation/run-steps'
import { readCaptures, readSchemasWithParts } from './catalog/captures'
import { makePrivate } from './parts/tables'
import { dropCaptures } from './sync/apply'
import { readInventory, strayParts } from './sync/inventory'
import { dropStrays } from './sync/steps'

/** What a dropped view leaves behind holds the names of its indexes. */
export async function dropStrayParts(session: Session): Promise<void> {
  await runSteps(session, dropStrays(strayParts(await readInventory(session, []))))
}

/** Drops the captures with these names, and the parts with these names that have no view. Says whether there were any. */
export async function dropPartsIn(session: Session, names: readonly string[]): Promise<boolean> {
  const { read } = session
  const all = await readCaptures(read, await readSchemasWithParts(read), names)
  const captures = all.filter(({ mayAct }) => mayAct)
  await dropCaptures(session, captures)
  const strays = strayParts({ parts: await readPartsNamed(read, names) })
  await runSteps(session, dropStrays(strays))
  return captures.length + strays.length > 0
}

/** The views that are declared incremental, and that this DDL or `REFRESH` may name. */
export function incrementalViewsIn({ managed }: Run, statement: AnalyzedStatement): Name[] {
  if (statement.kind !== 'schema' && !statement.refreshes) return []
  return [...managed.values()].filter(
    ({ name, incremental }) => incremental && statement.words.has(wordOf(name)),
  )
}

/** A migration from before a view turned incremental may index, refresh or drop it as a materialized view. Lifting makes it one. */
export async function takenForOrdinary(run: Run, statement: AnalyzedStatement): Promise<Name[]> {
  const isOfOrdinary = statement.indexes !== undefined || statement.words.has('materialized')
  const stores = await readParts(run.read, isOfOrdinary ? incrementalViewsIn(run, statement) : [])
  return [...stores.keys()].map(fromKey)
}

/** A later migration calls it a view, as it is between two transactions. This is the statement for a view that is lifted. */
export function rewordedForKind({ run, ledger }: RunState, statement: AnalyzedStatement): string | undefined {
  const start = /^(DROP|ALTER|COMMENT\s+ON)\s+(?=VIEW\b)/i
  const isLifted = incrementalViewsIn(run, statement).some(({ key }) => ledger.lifted.has(key))
  return isLifted && start.test(statement.sql) ? statement.sql.replace(start, '$&MATERIALIZED ') : undefined
}

/** A view cannot be read until its parts have its new owner too. */
export async function followOwners(run: Run, statement: AnalyzedStatement): Promise<void> {
  const stores = await readParts(run.read, incrementalViewsIn(run, statement))
  const statements = [...stores.values()].flatMap(({ rows, query, owner, isOwned }) =>
    isOwned ? [] : [rows, query].flatMap(({ key }) => makePrivate(`TABLE ${key}`, owner, [])),
  )
  if (statements.length > 0) await run.session((session) => session.execute(statements.join(';')))
}
