import { readFileSync } from 'node:fs'
import path from 'node:path'
import { Command, CommanderError, InvalidArgumentError, Option } from 'commander'
import { millisecondsOf } from '../declare/duration'
import { messageOf, PgViewsError } from '../errors/error'
import { type CommandName, type CommandFlags, runCommand } from './commands'
import { formatError } from './format'
import { withOwnStdout } from './stdout'
import { runWorker } from './worker'

function duration(value: string): number {
  const milliseconds = value === '0' ? 0 : millisecondsOf(value)
  if (milliseconds !== undefined) return milliseconds
  throw new InvalidArgumentError('Write a duration with its unit, such as 500ms, 30s, 10m, 2h or 1d.')
}

function positiveInteger(value: string): number {
  if (/^[1-9]\d*$/.test(value)) return Number(value)
  throw new InvalidArgumentError('Write a whole number, 1 or more.')
}

/** Takes the values of `migration:run`. Unlike that command, it refuses any other. */
function transactionMode(value: string): CommandFlags['transaction'] {
  if (value === 'all' || value === 'each' || value === 'none' || value === 'default') return value
  if (value === 'false') return 'none'
  throw new InvalidArgumentError('Write all, each or none.')
}

const REHEARSAL_HELP = `
It runs the migrations and plans the sync after them in one transaction, which it always rolls back.
Their locks are held until then, so use it in CI or on a copy of production.
Sequences and effects outside the database are not undone.
It exits with 1 if the deploy would be refused, or if it cannot tell.`

function buildProgram(
  act: (name: CommandName | 'worker', views: string[], flags: CommandFlags) => Promise<void>,
): Command {
  const { version } = JSON.parse(readFileSync(path.join(__dirname, '../../package.json'), 'utf8')) as {
    version: string
  }
  const program = new Command('pgviews-typeorm')
    .description('Keeps PostgreSQL views in step with their TypeORM classes.')
    .version(version)
    .option(
      '-d, --dataSource <file>',
      'the data source file (default: ormconfig or data-source, here or in src/)',
    )
    .option('--json', 'print the results as JSON, and nothing else on stdout')
    .option('--lock-timeout <duration>', "how long to wait for others' locks (default: 60s)", duration)
    .configureHelp({ showGlobalOptions: true })
    .exitOverride()
  const command = (name: CommandName | 'worker', description: string): Command => {
    const added: Command = program.command(name).description(description)
    return added.action(() => act(name, added.args, added.optsWithGlobals()))
  }

  command('sync', 'bring the views to their declarations')
    .option('--force', 'drop and recreate views that cannot be replaced in place')
    .option('--no-update', 'only create what is absent')
    .option('--rebuild', 'rebuild materialized views, changed or not')
    .option('--prune', 'drop views that are no longer declared')
    .option('--dry-run', 'change nothing, and show the diffs and the SQL')
  command('check', 'exit with 1 if a sync would change anything').option(
    '--prune',
    'count views that are no longer declared as a difference',
  )
  command('rehearse', "show what a deploy would do; it runs the pending migrations' code, with their locks")
    .addOption(
      new Option('-t, --transaction <mode>', 'all, each or none, as for migration:run').argParser(
        transactionMode,
      ),
    )
    .addHelpText('after', REHEARSAL_HELP)
  command('refresh', 'refresh materialized views (default: all)')
    .argument('[view...]', 'class or database names')
    .addOption(new Option('--concurrently', 'let readers go on; needs a unique index').conflicts('swap'))
    .option('--swap', 'let readers go on; build aside and swap')
    .option('--full', 'recompute all keys of incremental views')
    .option('--with-sources', 'also refresh the materialized views beneath')
    .option('--with-dependents', 'also refresh the materialized views above')
    .option('--max-age <duration>', 'skip views refreshed more recently', duration)
    .option('--jobs <count>', 'refresh independent views side by side', positiveInteger)
  command('worker', 'keep the views with a maxLag fresh, until SIGTERM or Ctrl-C').option(
    '--jobs <count>',
    'how many views to refresh side by side (default: 2)',
    positiveInteger,
  )
  command('health', 'show how old each materialized view is; exit with 1 if one is overdue')
  command('clear', 'drop views (default: all that are declared)')
    .argument('[view...]', 'class or database names')
    .option('--dry-run', 'change nothing, and show the SQL')
  command('generate', 'write classes for views in the database (default: all that have none)')
    .argument('[view...]', 'database names')
    .option('--out <folder>', 'where to write them', 'src/views')
  command('status', 'show the state of each view')
  command('graph', 'print tables and views as a Mermaid diagram, or only what depends on these').argument(
    '[name...]',
    'tables, views or table.column',
  )
  return program
}

/** Gives the exit code: 0 for success, 1 for a failure or a difference, 2 for bad usage. */
export async function run(argv: readonly string[]): Promise<number> {
  let exitCode = 0
  try {
    await buildProgram(async (name, views, flags) => {
      exitCode = await withOwnStdout((write) =>
        name === 'worker' ? runWorker(flags, write) : runCommand(name, views, flags, write),
      )
    }).parseAsync(argv)
    return exitCode
  } catch (error) {
    if (error instanceof CommanderError) return error.exitCode === 0 ? 0 : 2
    const code = error instanceof PgViewsError ? error.code : null
    process.stderr.write(`${formatError({ code, message: messageOf(error) })}\n`)
    return 1
  }
}
