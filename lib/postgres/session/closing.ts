import type { Client } from 'pg'
import type { DataSource } from 'typeorm'
import type { PostgresDriver } from 'typeorm/driver/postgres/PostgresDriver'
import { sleep, waitAtMost } from './clock'
import { destroy } from './connection'
import type { LostSessions } from './lost-sessions'
import { abandon, AWAITING_TURN, inTransactions, type Monitor } from './monitor'

/** After this long, a transaction may be waiting for something that only the closing would end. */
const GRACE_MS = 1000

/** Ends the connections that the application still holds, as TypeORM's `destroy()` is about to. */
function endOtherConnections({ driver }: DataSource, monitor: Monitor): void {
  const own = new Set(inTransactions(monitor).map(({ transaction }) => transaction!.runner))
  for (const runner of (driver as PostgresDriver).connectedQueryRunners.filter((one) => !own.has(one))) {
    void runner.connect().then((connection: Client) => {
      destroy(connection)
      return runner.release()
    })
  }
}

/** Waits for the work that is `owed`. Then it begins no more transactions, and lets the running ones finish. */
export async function closeSessions(
  dataSource: DataSource,
  monitor: Monitor,
  lost: LostSessions,
  owed: Promise<unknown>,
): Promise<void> {
  const finished = owed.then(async () => {
    monitor.closed = true
    while (inTransactions(monitor).length > 0) await sleep(10)
  })
  void lost.checkDuring(dataSource, finished)
  while (!(await waitAtMost(GRACE_MS, finished))) {
    endOtherConnections(dataSource, monitor)
    for (const activity of monitor.closed ? inTransactions(monitor) : [])
      if (activity.doing === AWAITING_TURN) abandon(activity)
  }
}
