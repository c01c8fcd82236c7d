import { type DataSource, QueryFailedError, type QueryRunner } from 'typeorm'
import { PgViewsError } from '../errors/error'
import { migrationHooks } from '../incremental/migrate/hooks'
import { closingSync } from '../migrate/closing-sync'
import { Guard } from '../migrate/guard'
import { type Run, startRun } from '../migrate/run'
import { keepColumns } from '../migrate/watch/kept-columns'
import { afterCommit } from '../postgres/session/after-commit'
import { type Scope, withViewSession } from '../sync/operation/scope'
import { guardRunner, unguarded } from './guard-runner'
import { Handle } from './handle'
import { migrationOptionsOf } from './subscriber'
import { viewsOf } from './views-of'

export interface RunRequest<T> {
  readonly kind: Run['kind']
  readonly dataSource: DataSource
  /** The caller's query runner, if it gave one. */
  readonly runner?: QueryRunner
  /** Does TypeORM's part, on this runner. */
  proceed(runner: QueryRunner): Promise<T>
  /** Gets the closing sync, to run it now, later or never. */
  close(sync: () => Promise<void>): Promise<void>
}

/** Gives the runner's guard, and what to call when the run has ended. */
async function guardOf(
  { kind, dataSource }: RunRequest<unknown>,
  runner: QueryRunner,
): Promise<[Guard, (() => void)?]> {
  const views = viewsOf(dataSource)
  const watching = views.guarded.get(runner)?.guard
  if (watching?.inTransaction) return [watching]
  const run = await startRun(views.scope(await unguarded(runner)), {
    kind,
    options: migrationOptionsOf(dataSource)!,
    rehearsal: views.rehearsal,
    awaitsSynchronize: Boolean(views.startup && dataSource.options.synchronize),
  })
  const guard = new Guard(run, migrationHooks(run))
  return [guard, await guardRunner(runner, guard)]
}

/** TypeORM wraps the guard's refusals as it does the server's. */
function unwrapped(error: unknown): unknown {
  return error instanceof QueryFailedError && error.driverError instanceof PgViewsError
    ? error.driverError
    : error
}

/** Adds to an error which migrations it has not undone. It stays the same object, since it may be the user's own. */
function withApplied(error: unknown, applied: readonly string[]): unknown {
  if (applied.length === 0 || !(error instanceof Error)) return error
  const { message: before, stack } = error
  const message = `${before}\nThese migrations are applied, and stay so: ${applied.join(', ')}.`
  Reflect.set(error, 'message', message)
  const restated = before ? stack?.replace(before, () => message) : stack
  Reflect.set(error, 'stack', restated)
  return error
}

/** Runs migrations under a guard, builds what their last commit left to stand-ins, and syncs. */
export async function guardedRun<T>(request: RunRequest<T>): Promise<T> {
  const { kind, dataSource, runner: given, proceed, close } = request
  const runner = given ?? dataSource.createQueryRunner()
  const views = viewsOf(dataSource)
  if (views.running.has(runner)) return proceed(runner)

  let guard: Guard | undefined
  let dismiss: (() => void) | undefined
  const scope = (): Scope => ({
    ...views.scope(given, guard!.run.scope.origin),
    nested: guard!.inTransaction,
  })
  const migrate = async (): Promise<T> => {
    views.running.add(runner)
    try {
      ;[guard, dismiss] = await guardOf(request, runner)
      return await proceed(runner)
    } finally {
      views.running.delete(runner)
      dismiss?.()
      if (!given) await runner.release()
    }
  }
  if (views.rehearsal) return migrate().catch((error: unknown) => Promise.reject(unwrapped(error)))

  const failAfterCommit = (error: unknown): never => {
    throw withApplied(error, guard?.state.applied ?? [])
  }
  const result = await migrate().catch(async (error: unknown) => {
    await guard?.builds.attempt(scope())
    return failAfterCommit(unwrapped(error))
  })
  const { builds, run, state } = guard!
  await afterCommit(dataSource, given, async () => {
    await builds.carryOut(scope()).catch(failAfterCommit)
    // No sync follows a revert, so nothing else would finish the stand-ins of an earlier run.
    if (kind === 'revert') await builds.finishStandIns(scope())
    const handle = new Handle(views, given, run.scope.origin)
    const finish = async (): Promise<void> => {
      if (state.columns.areKept)
        await withViewSession(scope(), run.options, (session) => keepColumns(session, []))
      await closingSync(scope(), run.options, (options) => handle.sync(options))
    }
    await close(() => finish().catch(failAfterCommit))
  })
  return result
}
