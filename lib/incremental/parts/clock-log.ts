// A view that reads the clock has one more log, which no trigger writes. Its one row holds the value that each bound had
// when the view's rows were last computed. A release that knows no bounds empties it like any log, and drops it with the view.
import { collated } from '../../postgres/catalog/shapes'
import type { Name } from '../../postgres/sql/name'
import type { Bound } from '../analysis/clock'
import type { LiveCapture } from '../catalog/captures'
import { canLog } from './capture'
import { identifyRows, makePrivate } from './statements'

export interface ClockLog {
  readonly log: Name
  readonly bounds: readonly Bound[]
  readonly owner: string
}

export function boundColumn(bounds: readonly Bound[], { sql }: Bound): string {
  return `c${bounds.findIndex((bound) => bound.sql === sql) + 1}`
}

/** The SQL for a bound's present value, in the type of its column. */
export function presentValue({ sql, type }: Bound): string {
  return `(${sql})::${type.type}`
}

export function createClockLog(
  { log, bounds, owner }: ClockLog,
  defaultGrantees: readonly (string | null)[],
): string[] {
  const columns = bounds.map((bound) =>
    collated(`${boundColumn(bounds, bound)} ${bound.type.type}`, bound.type),
  )
  return [
    `CREATE TABLE ${log.key} (everything boolean, ${columns.join(', ')})`,
    identifyRows(log, []),
    ...makePrivate(`TABLE ${log.key}`, owner, defaultGrantees),
  ]
}

export function holdsBounds(live: LiveCapture, { bounds, owner }: Omit<ClockLog, 'log'>): boolean {
  const types = bounds.map(({ type }) => type)
  return canLog(live, owner, types)
}
