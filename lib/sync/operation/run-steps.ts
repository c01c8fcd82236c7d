import { PgViewsError } from '../../errors/error'
import { isStatementFault } from '../../postgres/session/server-errors'
import { display, identifier } from '../../postgres/sql/name'
import { setLocally } from '../../postgres/sql/settings'
import type { Step } from '../plan/step'
import { stepFailure } from './step-failure'
import type { ViewSession } from './view-session'

type Statement = Pick<Step, 'sql' | 'restores'> & Partial<Step>

/** PostgreSQL prints some operators without their schema, so printed SQL is read back with that on the search path. */
function sqlOf({ searchPath }: ViewSession, { sql, restores, node }: Statement): string {
  const schemas = (restores && node?.operatorSchemas) || []
  if (schemas.length === 0) return sql
  const wider = [searchPath, ...schemas.map(identifier)].filter(Boolean).join(', ')
  return `${setLocally({ search_path: wider })};\n${sql}\n;${setLocally({ search_path: searchPath })}`
}

async function runSingly(session: ViewSession, steps: readonly Step[]): Promise<void> {
  for (const step of steps) {
    try {
      await session.execute(sqlOf(session, step))
    } catch (error) {
      throw stepFailure(step, error)
    }
  }
}

/** Runs the steps in one round trip, and says whether they succeeded. If one is at fault, none has run. */
async function runTogether(session: ViewSession, steps: readonly Statement[]): Promise<boolean> {
  try {
    // The semicolon gets a line of its own, since a query may end in a line comment.
    if (steps.length > 0)
      await session.savepoint(() => session.execute(steps.map((step) => sqlOf(session, step)).join('\n;\n')))
    return true
  } catch (error) {
    if (isStatementFault(error)) return false
    throw error
  }
}

/** Runs all these statements or none, and says which. Unlike `trySteps`, it spends no round trip on finding out why. */
export function succeeds(session: ViewSession, statements: readonly string[]): Promise<boolean> {
  const steps = statements.map((sql) => ({ sql }))
  return runTogether(session, steps)
}

/** Runs steps that are all quick. A fault is traced to its step by running them again, one by one. */
export async function runQuickSteps(session: ViewSession, steps: readonly Step[]): Promise<void> {
  if (!(await runTogether(session, steps))) await runSingly(session, steps)
}

/** Runs steps for real, and logs them as queries. Quick steps that follow each other share a round trip. */
export async function runSteps(session: ViewSession, steps: readonly Step[]): Promise<void> {
  const quick: Step[] = []
  for (const step of steps) {
    if (step.doing) {
      await runQuickSteps(session, quick.splice(0))
      await (step.around?.(() => runLongStep(session, step)) ?? runLongStep(session, step))
    } else {
      if (!step.isInternal) session.dataSource.logger.logQuery(step.sql)
      if (!step.done) quick.push(step)
    }
  }
  await runQuickSteps(session, quick)
}

function runLongStep(session: ViewSession, step: Step): Promise<void> {
  session.dataSource.logger.logQuery(step.sql)
  session.announce(`${step.doing} ${display(step.node)}`)
  return runSingly(session, [step])
}

/** Runs each group as a whole or not at all, and gives the faults of those that did not. */
export async function tryGroups<Key>(
  session: ViewSession,
  groups: ReadonlyMap<Key, readonly Step[]>,
): Promise<Map<Key, PgViewsError>> {
  const faults = new Map<Key, PgViewsError>()
  if (await runTogether(session, [...groups.values()].flat())) return faults
  for (const [key, steps] of groups) {
    try {
      await session.savepoint(() => runSingly(session, steps))
    } catch (error) {
      if (!(error instanceof PgViewsError) || error.code === 'CANCELLED') throw error
      faults.set(key, error)
    }
  }
  return faults
}

/** Runs all these steps or none, and gives the fault if it was none. */
export async function trySteps(
  session: ViewSession,
  steps: readonly Step[],
): Promise<PgViewsError | undefined> {
  return (await tryGroups(session, new Map([[steps, steps]]))).get(steps)
}
