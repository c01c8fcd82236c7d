import { waitAtMost } from '../postgres/session/clock'
import type { RefreshResult } from '../refresh/results'
import type { CommandFlags } from './commands'
import { formatRefreshes, toJson } from './format'
import type { Write } from './stdout'

/** A server that does not answer must not keep the worker past a supervisor's patience. */
const EXIT_MS = 5000

/** Keeps the views fresh until a signal comes. Each refresh is a line on stdout; failures go to the data source's logger. */
export async function runWorker(
  { dataSource: file, jobs, json }: CommandFlags,
  write: Write,
): Promise<number> {
  const signalled = new Promise<void>((resolve) => {
    for (const signal of ['SIGTERM', 'SIGINT']) process.once(signal, () => resolve())
  })
  const print = (result: RefreshResult): unknown => {
    const time = new Date().toISOString()
    return write(`${json ? toJson({ time, ...result }, 0) : `${time}  ${formatRefreshes([result])}`}\n`)
  }
  const { pgViews } = await import('../index')
  const { openDataSource } = await import('./open-data-source')
  const dataSource = await Promise.race([openDataSource(file), signalled])
  if (!dataSource) return 0
  const views = pgViews(dataSource).on('viewRefreshed', print)
  // The data source's file may have started the schedule, with other options.
  await views.stop()
  await views.start({ jobs })
  process.stderr.write('Keeping the views with a maxLag fresh. Stop with SIGTERM or Ctrl-C.\n')
  await signalled
  await waitAtMost(EXIT_MS, dataSource.destroy())
  return 0
}
