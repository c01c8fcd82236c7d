// What the sessions of a data source are busy with, and how to end them early.
import type { Client } from 'pg'
import type { DataSource, QueryRunner } from 'typeorm'
import { PgViewsError } from '../../errors/error'
import { literal } from '../sql/literal'
import type { Name } from '../sql/name'
import { waitAtMost } from './clock'
import { destroy, withClient } from './connection'

/** What one connection is busy with. */
export interface Activity {
  /** What it is doing, such as "filling public.sales". */
  doing: string
  since: number
  /** The relations whose holders are in the way, if this fails for a lock. */
  awaited: readonly Name[]
  pid?: number
  /** Present while it has a transaction of its own. `began` is by the server's clock, and comes once the session is set up. */
  transaction?: { readonly runner: QueryRunner; readonly client: Client; began?: string }
  /** Its connection was ended on purpose. */
  isAbandoned?: boolean
}

/** Lets progress be shown, and sessions be ended. */
export interface Monitor {
  readonly activities: Set<Activity>
  /** No session sends another statement. */
  cancelled: boolean
  /** No session begins another transaction. */
  closed?: boolean
}

/** What a session does while another has the advisory locks that it needs. That wait has no limit. */
export const AWAITING_TURN = 'waiting for another sync or refresh'
const TERMINATE_MS = 2000

export function closedError(): PgViewsError {
  return new PgViewsError('INVALID_DATA_SOURCE', {
    problem: 'The data source was closed before this call had finished.',
    nextStep: 'Await the call before destroy().',
  })
}

export function inTransactions({ activities }: Monitor): Activity[] {
  return [...activities].filter(({ transaction }) => transaction)
}

/** Ends a session's connection. Its statement fails at once, and the server rolls back. */
export function abandon(activity: Activity): void {
  activity.isAbandoned = true
  destroy(activity.transaction!.client)
}

/**
 * Rolls back the running transactions at once. Their connections are ended first, so that a pooler cannot give a backend
 * to another client before the signal reaches it. If the signal fails, a server on Linux notices within a second.
 */
export async function cancelSessions(dataSource: DataSource, monitor: Monitor): Promise<void> {
  monitor.cancelled = true
  const backends = inTransactions(monitor).flatMap((activity) => {
    const [{ pid }, { began }] = [activity, activity.transaction!]
    abandon(activity)
    return began ? `(${literal(pid)}, ${literal(began)}::timestamptz)` : []
  })
  if (backends.length === 0) return
  const text = `SELECT pg_terminate_backend(pid, ${TERMINATE_MS}) FROM pg_stat_activity WHERE (pid, xact_start) IN (${backends.join(', ')})`
  await waitAtMost(
    TERMINATE_MS,
    withClient(dataSource, undefined, (client) => client.query({ text })).catch(() => {}),
  )
}
