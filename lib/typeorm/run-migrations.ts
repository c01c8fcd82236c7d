import { type DataSource, QueryFailedError, type QueryRunner } from 'typeorm'
import { PgViewsError } from '../errors/error'
import { closingSync } from '../migrate/closing-sync'
import { Guard } from '../migrate/guard'
import { type Run, startRun } from '../migrate/run'
import { afterCommit } from '../postgres/session/after-commit'
import type { Scope } from '../sync/operation/scope'
import { guardRunner, unguarded } from './guard-runner'
import { migrationOptionsOf } from './subscriber'

export interface RunRequest<T> {
  readonly kind: Run['kind']
  readonly dataSource: DataSource
  /** The caller's, if it gave one. */
  readonly runner?: QueryRunner
  /** Does TypeORM's part, on this runner. */
  proceed(runner: QueryRunner): Promise<T>
  /** Gets the closing sync, to run it now, later or never. */
  close(sync: () => Promise<void>): Promise<void>
}

/** The last guard of each runner. It may still be watching a transaction of the caller's. */
const guards = new WeakMap<QueryRunner, Guard>()
const running = new WeakSet<QueryRunner>()

/** Gives the runner's guard, and what to call when the run has ended. */
async function guardOf(
  { kind, dataSource }: RunRequest<unknown>,
  runner: QueryRunner,
): Promise<[Guard, (() => void)?]> {
  const watching = guards.get(runner)
  if (watching?.inTransaction) return [watching]
  const guard = new Guard(
    await startRun(kind, dataSource, migrationOptionsOf(dataSource)!, await unguarded(runner)),
  )
  guards.set(runner, guard)
  return [guard, await guardRunner(runner, guard)]
}

/** Runs migrations under a guard, builds what their last commit left to stand-ins, and syncs. */
export async function guardedRun<T>(job: RunRequest<T>): Promise<T> {
  const { kind, dataSource, runner: given, proceed, close } = job
  const runner = given ?? dataSource.createQueryRunner()
  if (running.has(runner)) return proceed(runner)

  let guard: Guard | undefined
  let dismiss: (() => void) | undefined
  const scope = (): Scope => ({
    dataSource,
    runner: given,
    nested: guard!.inTransaction,
    origin: guard!.run.scope.origin,
  })
  const migrate = async (): Promise<T> => {
    running.add(runner)
    try {
      ;[guard, dismiss] = await guardOf(job, runner)
      return await proceed(runner)
    } finally {
      running.delete(runner)
      dismiss?.()
      if (!given) await runner.release()
    }
  }
  const result = await migrate().catch(async (error: unknown) => {
    await guard?.builds.attempt(scope())
    throw error instanceof QueryFailedError && error.driverError instanceof PgViewsError
      ? error.driverError
      : error
  })
  const { builds, run } = guard!
  await afterCommit(dataSource, given, async () => {
    await builds.carryOut(scope())
    // No sync follows that would finish an earlier run's stand-ins.
    if (kind === 'revert') await builds.finishStandIns(scope())
    await close(() => closingSync(scope(), run.options))
  })
  return result
}
