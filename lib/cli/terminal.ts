import { Client } from 'pg'
import type { DataSource } from 'typeorm'
import { primaryConnection } from '../typeorm/cli-support'
import { viewsOf } from '../typeorm/views-of'

const TICK_MS = 200
const QUIET_MS = 1000
/** Without a terminal, a log gets a line this often. */
const LOG_EVERY_MS = 10_000
const CLEAR_LINE = '\r\x1b[K'

/** Cancels the backends' statements from a connection of its own, since the pool may have no free one. */
async function cancelBackends(dataSource: DataSource, pids: readonly number[]): Promise<void> {
  const client = new Client(primaryConnection(dataSource)).on('error', () => {})
  try {
    await client.connect()
    await client.query('SELECT pg_cancel_backend(pid) FROM unnest($1::int[]) pid', [pids])
  } finally {
    await client.end()
  }
}

/** While `work` runs, shows what takes long, and turns Ctrl-C into a cancel on the server. */
export async function whileWatching<T>(dataSource: DataSource, work: () => Promise<T>): Promise<T> {
  const { monitor } = viewsOf(dataSource)
  const { stderr } = process
  let shown = false
  let logged = Date.now()

  const showProgress = (): void => {
    const line = [...monitor.activities]
      .filter(({ since }) => Date.now() - since >= QUIET_MS)
      .map(({ doing, since }) => `${doing}: ${Math.floor((Date.now() - since) / 1000)} s`)
      .join('; ')
    if (stderr.isTTY) {
      if (line || shown) stderr.write(CLEAR_LINE + line.slice(0, (stderr.columns || 80) - 1))
      shown = line !== ''
    } else if (line && Date.now() - logged >= LOG_EVERY_MS) {
      stderr.write(`${line}\n`)
      logged = Date.now()
    }
  }
  // A cancel that arrives between two statements is lost, so it is sent until the work has ended.
  const cancel = (): void => {
    const pids = [...monitor.activities].flatMap(({ pid }) => pid ?? [])
    if (pids.length > 0) cancelBackends(dataSource, pids).catch(() => {})
  }
  const interrupt = (): void => {
    if (monitor.cancelled) process.exit(1)
    monitor.cancelled = true
    cancel()
  }

  const timer = setInterval(() => (monitor.cancelled ? cancel() : showProgress()), TICK_MS)
  process.on('SIGINT', interrupt).on('SIGTERM', interrupt)
  try {
    return await work()
  } finally {
    clearInterval(timer)
    process.off('SIGINT', interrupt).off('SIGTERM', interrupt)
    if (shown) stderr.write(CLEAR_LINE)
  }
}
