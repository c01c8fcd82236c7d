// The incremental side of a migration. An incremental view in a migration's way becomes an ordinary materialized view.
// Its captures stay unless they are in the way themselves: dropping a trigger closes a table to its readers.
import type { MigrationHooks, StatementHook, SweepHook } from '../migrate/hooks'
import type { Run } from '../migrate/run'
import type { AnalyzedStatement } from '../migrate/watch/analyzer'
import { readParts, readPartsNamed } from '../postgres/catalog/parts'
import { fromKey, keysOf, type Name } from '../postgres/sql/name'
import { wordOf } from '../postgres/sql/words'
import { runSteps } from '../sync/operation/run-steps'
import { readCaptures, readSchemasWithParts } from './catalog/captures'
import { readInventory } from './parts/inventory'
import { giveParts } from './parts/statements'
import { dropCaptures, dropStrayParts, sweepCaptures } from './parts/sweep'

const OF_PLAIN_VIEW = /^(DROP|ALTER|COMMENT\s+ON)\s+(?=VIEW\b)/i

function statementHook(run: Run, views: readonly Name[]): StatementHook {
  const namedIn = (statement: AnalyzedStatement): Name[] =>
    statement.kind === 'schema' || statement.refreshes
      ? views.filter(({ name }) => statement.words.has(wordOf(name)))
      : []
  return {
    concerns: (statement) => namedIn(statement).length > 0,
    reword(statement, isLifted) {
      const applies = keysOf(namedIn(statement)).some(isLifted) && OF_PLAIN_VIEW.test(statement.sql)
      return applies ? statement.sql.replace(OF_PLAIN_VIEW, '$&MATERIALIZED ') : undefined
    },
    // A migration from before a view turned incremental may index, refresh or drop it as a materialized view.
    async toLift(statement) {
      const isForMaterialized = statement.indexes !== undefined || statement.words.has('materialized')
      return [...(await readParts(run.read, isForMaterialized ? namedIn(statement) : [])).keys()].map(fromKey)
    },
    // The statement may have given a view to another owner.
    async after(statement) {
      const found = [...(await readParts(run.read, namedIn(statement))).values()]
      const statements = found.flatMap((parts) => (parts.isOwned ? [] : giveParts(parts)))
      if (statements.length > 0) await run.session((session) => session.execute(statements.join(';')))
    },
  }
}

function sweepHook(run: Run, views: readonly Name[]): SweepHook {
  return {
    afterDrop: async (session) => runSteps(session, dropStrayParts((await readInventory(session, [])).parts)),
    async obstacles(session, names) {
      const all = await readCaptures(session.read, await readSchemasWithParts(session.read), names)
      const captures = all.filter(({ mayAct }) => mayAct)
      await dropCaptures(session, captures)
      const drops = dropStrayParts(await readPartsNamed(session.read, names))
      await runSteps(session, drops)
      return captures.length + drops.length > 0
    },
    async afterRevert(transactions) {
      if (views.length > 0) await sweepCaptures(transactions, run.dataSource)
    },
  }
}

export function migrationHooks(run: Run): MigrationHooks {
  const views = [...run.managed.values()].filter(({ incremental }) => incremental)
  return { statements: statementHook(run, views), sweep: sweepHook(run, views) }
}
