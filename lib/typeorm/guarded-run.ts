import { type DataSource, QueryFailedError, type QueryRunner } from 'typeorm'
import { afterCommit } from '../after-commit'
import { warn } from '../apply/log'
import type { Scope } from '../apply/scope'
import { messageOf, PgViewsError } from '../errors'
import { closingSync } from '../migrate/closing-sync'
import { Guard } from '../migrate/guard'
import { type Run, startRun } from '../migrate/run'
import { loadParser } from '../sql/parser'
import { guardRunner, unguarded } from './guard-runner'
import { migrationOptionsOf } from './subscriber'

export interface Job<T> {
  readonly kind: Run['kind']
  readonly dataSource: DataSource
  /** The caller's, if it gave one. */
  readonly runner?: QueryRunner
  /** Does TypeORM's part, on this runner. */
  proceed(runner: QueryRunner): Promise<T>
  /** Gets the closing sync, to run it now, later or never. */
  close(sync: () => Promise<void>): Promise<void>
}

/** The guard of each runner that has had one. It may still be watching a transaction of the caller's. */
const guards = new WeakMap<QueryRunner, { readonly guard: Guard; isRunning: boolean }>()

/** Runs migrations under a guard, builds what their last commit left to stand-ins, and syncs. */
export async function guardedRun<T>({ kind, dataSource, runner: given, proceed, close }: Job<T>): Promise<T> {
  const options = migrationOptionsOf(dataSource)!
  const runner = given ?? dataSource.createQueryRunner()
  const earlier = guards.get(runner)
  if (earlier?.isRunning) return proceed(runner)

  await loadParser()
  const guard = earlier?.guard.inTransaction
    ? earlier.guard
    : new Guard(
        await startRun(kind, dataSource, options, unguarded(runner)).catch(async (error: unknown) => {
          if (!given) await runner.release()
          throw error
        }),
      )
  const dismiss = guard === earlier?.guard ? () => {} : guardRunner(runner, guard)
  const state = { guard, isRunning: true }
  guards.set(runner, state)

  const scope = (): Scope => ({
    dataSource,
    runner: given,
    nested: guard.inTransaction,
    origin: guard.run.scope.origin,
  })
  const end = async (): Promise<void> => {
    state.isRunning = false
    dismiss()
    if (!given) await runner.release()
  }
  const result = await proceed(runner).catch(async (error: unknown) => {
    await end()
    await guard.builds.carryOut(scope()).catch((failure: unknown) => warn(dataSource, messageOf(failure)))
    throw error instanceof QueryFailedError && error.driverError instanceof PgViewsError
      ? error.driverError
      : error
  })
  await end()
  await afterCommit(dataSource, given, async () => {
    await guard.builds.carryOut(scope())
    await close(() => closingSync(scope(), options))
  })
  return result
}
