import type { SyncOptions } from '../operations/options'
import type { PgViews } from '../operations/pg-views'
import type { ViewResult } from '../plan/results'
import type { RefreshOptions } from '../refresh/options'
import type { RefreshResult } from '../refresh/results'
import { formatGraph, formatRefreshes, formatResults, formatStatuses, toJson } from './format'

export interface Flags extends SyncOptions, RefreshOptions {
  readonly dataSource?: string
  readonly json?: boolean
  readonly dryRun?: boolean
}

interface Outcome {
  readonly results: readonly object[]
  readonly text: string
  /** Why the exit code is 1. */
  readonly failure?: string
}

type Action = (views: PgViews, names: string[] | undefined, flags: Flags) => Promise<Outcome>

const needsForce = ({ status }: ViewResult): boolean => status === 'FORCE_REQUIRED'

const ACTIONS = {
  async sync(views, _names, { force, update, rebuild, prune, lockTimeout, dryRun }) {
    const results = await views[dryRun ? 'plan' : 'sync']({ force, update, rebuild, prune, lockTimeout })
    const failure = results.some(needsForce) ? 'The sync would stop. Add --force to see the SQL.' : undefined
    return { results, text: formatResults(results, dryRun), failure }
  },
  async check(views, _names, { lockTimeout }) {
    const results = await views.plan({ lockTimeout })
    const differs = results.some((result) => result.hasChanged || needsForce(result))
    const failure = differs
      ? 'The views differ from their declarations. Nothing was changed; run sync to do that.'
      : undefined
    return { results, text: formatResults(results), failure }
  },
  async refresh(
    views,
    names,
    { concurrently, swap, withSources, withDependents, maxAge, jobs, lockTimeout },
  ) {
    const results = await views.refresh(names, {
      concurrently,
      swap,
      withSources,
      withDependents,
      maxAge,
      jobs,
      lockTimeout,
    })
    return { results, text: formatRefreshes(results) }
  },
  async clear(views, names, { lockTimeout }) {
    const results = await views.clear(names, { lockTimeout })
    return { results, text: formatResults(results) }
  },
  async status(views, _names, { lockTimeout }) {
    const results = await views.status({ lockTimeout })
    return { results, text: formatStatuses(results) }
  },
  async graph(views, _names, { lockTimeout }) {
    const results = await views.status({ lockTimeout })
    return { results, text: formatGraph(results) }
  },
} satisfies Record<string, Action>

export type CommandName = keyof typeof ACTIONS

export async function runCommand(name: CommandName, names: string[], flags: Flags): Promise<number> {
  const write = process.stdout.write.bind(process.stdout)
  // Whatever the user's files and TypeORM's logger print must not mix with the results.
  process.stdout.write = process.stderr.write.bind(process.stderr)
  const print = ({ results, text }: Outcome): unknown => write(`${flags.json ? toJson(results) : text}\n`)
  try {
    // These load TypeORM, which --help and a usage error can do without.
    const { pgViews } = await import('../index')
    const { openDataSource } = await import('./open-data-source')
    const { whileWatching } = await import('./terminal')
    const dataSource = await openDataSource(flags.dataSource)
    const views = pgViews(dataSource)
    // A command that fails still shows what it had to say about single views.
    const blocked: ViewResult[] = []
    const refreshed: RefreshResult[] = []
    views.on('viewSynced', (result) => needsForce(result) && blocked.push(result))
    views.on('viewRefreshed', (result) => refreshed.push(result))
    try {
      const action: Action = ACTIONS[name]
      const outcome = await whileWatching(dataSource, () =>
        action(views, names.length > 0 ? names : undefined, flags),
      )
      print(outcome)
      if (outcome.failure) process.stderr.write(`${outcome.failure}\n`)
      return outcome.failure ? 1 : 0
    } catch (error) {
      if (blocked.length > 0) print({ results: blocked, text: formatResults(blocked) })
      if (refreshed.length > 0) print({ results: refreshed, text: formatRefreshes(refreshed) })
      throw error
    } finally {
      await dataSource.destroy().catch(() => {})
    }
  } finally {
    process.stdout.write = write
  }
}
