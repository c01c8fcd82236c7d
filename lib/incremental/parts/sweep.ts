// Removes the parts and captures that no view needs. Dropping a trigger closes its table to readers until the commit,
// so captures outlive their views, and go in a short transaction of their own.
import type { DataSource } from 'typeorm'
import { messageOf } from '../../errors/error'
import { isPart, type Part } from '../../postgres/catalog/parts'
import { readRecords } from '../../postgres/catalog/records'
import { warn } from '../../postgres/session/log'
import { byKey } from '../../postgres/sql/name'
import { syncLocks, takeAdvisoryLocks } from '../../sync/operation/advisory-locks'
import type { Transactions } from '../../sync/operation/attempts'
import { underLocks } from '../../sync/operation/locks'
import { runSteps } from '../../sync/operation/run-steps'
import type { ViewSession } from '../../sync/operation/view-session'
import { type Step, stepsOf } from '../../sync/plan/step'
import { bareNode } from '../../sync/plan/view-node'
import type { LiveCapture } from '../catalog/captures'
import { dropCapture } from './capture'
import { readInventory, strayCaptures, strayParts } from './inventory'

export function dropStrayParts(parts: readonly Part[]): Step[] {
  return strayParts(parts).map((part) => ({
    node: bareNode(part),
    sql: `DROP ${isPart(part, 'rows') ? 'TABLE' : 'VIEW'} ${part.key}`,
  }))
}

export function dropCaptures(session: ViewSession, captures: readonly LiveCapture[]): Promise<void> {
  const tables = [...byKey(captures.flatMap(({ table }) => table ?? [])).values()]
  const steps = captures.flatMap((capture) => stepsOf(bareNode(capture), dropCapture(capture)))
  return underLocks(session, { views: [], tables }, () => runSteps(session, steps))
}

/** The views are as they should be by now, so a failure is only a warning. */
export async function sweepCaptures({ transact }: Transactions, dataSource: DataSource): Promise<void> {
  await transact(async (session) => {
    await takeAdvisoryLocks(session, syncLocks(session))
    const records = await readRecords(session.read, session.defaultSchema)
    await dropCaptures(session, strayCaptures(await readInventory(session, records.values())))
  }).catch((error: unknown) =>
    warn(dataSource, `Triggers that no view needs are left until the next sync. ${messageOf(error)}`),
  )
}
