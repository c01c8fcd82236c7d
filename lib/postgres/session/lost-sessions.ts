// After a failover or a cut in the network, a connection may stay open and never answer. The driver would wait for ever.
import { performance } from 'node:perf_hooks'
import type { DataSource } from 'typeorm'
import { loneReader, type Reader } from '../catalog/reader'
import { literal } from '../sql/literal'
import { waitAtMost } from './clock'
import { withClient } from './connection'
import { abandon, type Activity, inTransactions, type Monitor } from './monitor'

/** How often the server is asked about a transaction that takes long. */
const CHECK_MS = 3000

/** Ends the sessions whose transactions the server no longer has. */
export class LostSessions {
  /** When each session was first seen or last asked about, and whether the server lacked it then. */
  private readonly checks = new WeakMap<Activity, { readonly time: number; readonly wasMissing: boolean }>()

  private checking?: Promise<void>

  constructor(private readonly monitor: Monitor) {}

  /** It takes two checks to end one: at the first, the answer to its COMMIT may be on the way. */
  async check(read: Reader): Promise<void> {
    for (const activity of inTransactions(this.monitor)) {
      const [last, time] = [this.checks.get(activity), performance.now()]
      if (last && time - last.time < CHECK_MS / 2) continue
      const isMissing = last !== undefined && !(await isOnServer(read, activity))
      this.checks.set(activity, { time, wasMissing: isMissing })
      if (isMissing && last.wasMissing && this.monitor.activities.has(activity)) abandon(activity)
    }
  }

  /** Waits for `work`, which needs sessions to end. If that takes long, it checks on a connection of the pool. */
  async checkDuring(dataSource: DataSource, work: Promise<unknown>): Promise<void> {
    while (!(await waitAtMost(CHECK_MS, work))) {
      this.checking ??= withClient(dataSource, undefined, (client) =>
        this.check(loneReader(client, CHECK_MS)),
      )
        .catch(() => {})
        .finally(() => (this.checking = undefined))
    }
  }
}

/**
 * A backend whose activity is hidden from this role, or not tracked, counts as busy with the transaction. The server is
 * asked about one that has not begun too: if that waits in a pooler's queue, so does the question.
 */
async function isOnServer(read: Reader, { pid, transaction }: Activity): Promise<boolean> {
  const { began = null, runner } = transaction!
  // After the commit, the application's subscribers may go on using the connection.
  const isInUse = runner.isTransactionActive ? `xact_start = ${literal(began)}` : 'true'
  const backends = await read(`SELECT FROM pg_stat_activity WHERE pid = ${literal(pid ?? null)}
    AND (${isInUse} OR coalesce(state, 'disabled') = 'disabled')`)
  return backends.length > 0
}
