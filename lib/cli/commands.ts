import path from 'node:path'
import type { DataSource } from 'typeorm'
import { optionsAmong } from '../errors/option-rules'
import { display } from '../postgres/sql/name'
import { REFRESH_RULES, type RefreshOptions } from '../refresh/options'
import type { RefreshResult } from '../refresh/results'
import { needsForce } from '../sync/force-required'
import type { Scope } from '../sync/operation/scope'
import { SYNC_RULES, type SyncOptions } from '../sync/options'
import type { ViewResult } from '../sync/results'
import type { PgViews } from '../typeorm/api'
import {
  formatCounts,
  formatError,
  formatGenerated,
  formatGraph,
  formatHealth,
  formatRefreshes,
  formatRehearsal,
  formatResults,
  formatStatuses,
  toJson,
} from './format'
import type { Write } from './stdout'
import type { RehearsalOptions } from './rehearsal/rehearse'

export interface CommandFlags extends SyncOptions, RefreshOptions {
  readonly dataSource?: string
  readonly json?: boolean
  readonly dryRun?: boolean
  readonly out?: string
  readonly transaction?: RehearsalOptions['transaction'] | 'default'
}

interface CommandOutcome {
  readonly results: object
  readonly text: string
  /** Why the exit code is 1. */
  readonly failure?: string
  /** The last line. It goes to stderr, since programs read stdout as a line for each view. */
  readonly summary?: string
}

type CommandAction = (
  views: PgViews,
  names: string[] | undefined,
  flags: CommandFlags,
  scope: Scope,
) => Promise<CommandOutcome>

/** What an operation would do, for a command that changes nothing. */
function preview(results: readonly ViewResult[], { withSql }: { withSql: boolean }): CommandOutcome {
  return {
    results,
    text: formatResults(results, { withSql, withDiff: true }),
    summary: formatCounts(results),
  }
}

/** A plan goes by the tables as they are, so it says nothing of what migrations will do to the views. */
async function notePendingMigrations(scope: Scope, { lockTimeout }: CommandFlags): Promise<void> {
  if (scope.dataSource.migrations.length === 0) return
  const { nameMigrations, tryHistory } = await import('../sync/history')
  const { withViewSession } = await import('../sync/operation/scope')
  const pending = (await withViewSession(scope, { lockTimeout }, tryHistory))?.pending ?? []
  if (pending.length === 0) return
  process.stderr.write(
    `Migrations are pending, and this leaves them out: ${nameMigrations(pending)}. To see the whole deploy, run pgviews-typeorm rehearse.\n`,
  )
}

const REHEARSAL_NOTICE =
  "This rehearsal runs the pending migrations' code, with their locks, in a transaction that it rolls back."

const ACTIONS = {
  async sync(views, _names, flags, scope) {
    const options = optionsAmong(flags, SYNC_RULES)
    if (!flags.dryRun)
      return views.sync(options).then((results) => ({ results, text: formatResults(results) }))
    await notePendingMigrations(scope, flags)
    const results = await views.plan(options)
    const failure = results.some(needsForce) ? 'The sync would stop. Add --force to see the SQL.' : undefined
    return { ...preview(results, { withSql: true }), failure }
  },
  async check(views, _names, { prune, lockTimeout }, scope) {
    await notePendingMigrations(scope, { lockTimeout })
    const results = await views.plan({ prune, lockTimeout })
    const differs = results.some((result) => result.hasChanged || needsForce(result))
    const failure = differs
      ? `The views differ from their declarations. Run sync${prune ? ' --prune' : ''} to change them.`
      : undefined
    return { ...preview(results, { withSql: false }), failure }
  },
  async rehearse(_views, _names, { transaction, lockTimeout }, { dataSource }) {
    const { rehearse } = await import('./rehearsal/rehearse')
    const mode = transaction === 'default' ? undefined : transaction
    const report = await rehearse(dataSource, { transaction: mode, lockTimeout })
    const { verdict, error, views } = report
    const refused = verdict === 'refused' ? 'The deploy would be refused. Nothing was changed.' : undefined
    return {
      results: report,
      text: formatRehearsal(report),
      failure: error ? formatError(error) : undefined,
      summary: error ? refused : `The deploy would pass: ${formatCounts(views)}`,
    }
  },
  async refresh(views, names, flags) {
    const results = await views.refresh(names, optionsAmong(flags, REFRESH_RULES))
    return { results, text: formatRefreshes(results) }
  },
  async health(views) {
    const results = await views.health()
    const overdue = results.filter((view) => view.overdue).map(display)
    const failure =
      overdue.length > 0
        ? `Overdue: ${overdue.join(', ')}. Check that a worker runs, and what it logs.`
        : undefined
    return { results, text: formatHealth(results), failure }
  },
  async clear(views, names, { lockTimeout, dryRun }, scope) {
    if (dryRun) {
      const { clearViews } = await import('../sync/clear')
      return preview(await clearViews(scope, names, { lockTimeout }, 'plan'), { withSql: true })
    }
    const results = await views.clear(names, { lockTimeout })
    return { results, text: formatResults(results) }
  },
  async generate(_views, names, { out, lockTimeout }, scope) {
    const { OutputFolder } = await import('../generate/folder')
    const { generateClasses } = await import('../generate/generate')
    const { isEsm } = await import('./typescript-loader')
    const folder = new OutputFolder(out!, isEsm(path.resolve(out!, 'index.ts')) ? '.js' : '')
    const results = await generateClasses(scope, names, folder, { lockTimeout })
    const isWritten = results.some(({ status }) => status === 'GENERATED')
    const summary = isWritten
      ? `List the classes that ${path.join(out!, 'index.ts')} exports in entities, then run check.`
      : undefined
    return { results, text: formatGenerated(results), summary }
  },
  async status(views, _names, { lockTimeout }) {
    const results = await views.status({ lockTimeout })
    return { results, text: formatStatuses(results) }
  },
  async graph(views, names, { lockTimeout }, scope) {
    const { graphAbove } = await import('../sync/dependents')
    const results = await (names ? graphAbove(scope, names, { lockTimeout }) : views.status({ lockTimeout }))
    return { results, text: formatGraph(results) }
  },
} satisfies Record<string, CommandAction>

export type CommandName = keyof typeof ACTIONS

export async function runCommand(
  name: CommandName,
  names: string[],
  flags: CommandFlags,
  write: Write,
): Promise<number> {
  const writeError = process.stderr.write.bind(process.stderr)
  const print = ({ results, text }: CommandOutcome): unknown =>
    write(`${flags.json ? toJson(results) : text}\n`)
  const isRehearsal = name === 'rehearse'
  if (isRehearsal) (flags.json ? writeError : write)(`${REHEARSAL_NOTICE}\n`)
  // These load TypeORM, which --help and a usage error can do without.
  const { pgViews } = await import('../index')
  const { viewsOf } = await import('../typeorm/views-of')
  const { openDataSource } = await import('./open-data-source')
  const { whileWatching } = await import('./terminal')
  const open = (): Promise<DataSource> => openDataSource(flags.dataSource)
  const dataSource = await (isRehearsal
    ? (await import('./rehearsal/initialization')).openHeldBack(open)
    : open())
  const views = pgViews(dataSource)
  // A command that fails still shows what it had to say about single views.
  const blocked: ViewResult[] = []
  const refreshed: RefreshResult[] = []
  views.on('viewSynced', (result) => needsForce(result) && blocked.push(result))
  views.on('viewRefreshed', (result) => refreshed.push(result))
  try {
    const action: CommandAction = ACTIONS[name]
    const outcome = await whileWatching(dataSource, () =>
      action(views, names.length > 0 ? names : undefined, flags, viewsOf(dataSource).scope()),
    )
    print(outcome)
    if (outcome.failure) process.stderr.write(`${outcome.failure}\n`)
    if (outcome.summary && !flags.json) process.stderr.write(`${outcome.summary}\n`)
    return outcome.failure ? 1 : 0
  } catch (error) {
    if (blocked.length > 0) print({ results: blocked, text: formatResults(blocked, { withDiff: true }) })
    if (refreshed.length > 0) print({ results: refreshed, text: formatRefreshes(refreshed) })
    throw error
  } finally {
    await dataSource.destroy().catch(() => {})
  }
}
