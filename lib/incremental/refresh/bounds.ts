// What has changed with no write, because the query's bounds have moved since the row in the clock's log.
import type { Bound } from '../analysis/clock'
import type { Edge } from '../analysis/ties'
import type { Examination } from '../examine/examine'
import { boundColumn, type ClockLog, presentValue } from '../parts/clock-log'

type Clock = Omit<ClockLog, 'owner'>

/** The SQL for a bound's last value, given the log's row as `clock`, and for its present one. */
function valuesOf(bound: Bound, { bounds }: Clock): [last: string, present: string] {
  return [`clock.${boundColumn(bounds, bound)}`, presentValue(bound)]
}

/** It compares bytes, since `=` takes an interval of a month for one of 30 days. */
function hasMoved(bound: Bound, clock: Clock): string {
  const [last, present] = valuesOf(bound, clock)
  return `pg_catalog.record_image_ne(ROW(${last}), ROW(${present}))`
}

/**
 * A FROM clause whose item `s` has what `select` takes from the rows that a bound has passed, those on its last and its
 * present value included. The column's side stands as it is written: a month added to it is not a month taken from the bound.
 */
export function rowsPassed(
  { table, side, bound }: Edge,
  clock: Clock,
  select: (from: string, condition: string) => string,
): string {
  const [last, present] = valuesOf(bound, clock)
  const rows = select(`${table.key} t`, `(${side.sql}) BETWEEN SYMMETRIC ${last} AND ${present}`)
  return `(SELECT * FROM ${clock.log.key} clock WHERE ${hasMoved(bound, clock)} OFFSET 0) clock, LATERAL (${rows} OFFSET 0) s`
}

/**
 * Whether a moment lies just after the zone's clocks were put forward, by no more than they were. The local times that were
 * skipped count as such moments too, and out of order, so an index on a `timestamp` finds other rows than a scan there.
 */
function followsGap(moment: string): string {
  const offset = (before: string): string =>
    `date_part('timezone', ${moment} - ${before} * interval '1 second')`
  return `${offset('0')} > ${offset(`(${offset('0')} - ${offset('172800')} + 1)`)}`
}

/** The SQL condition under which the clock may have changed any row. `isUntied` is asked with a table's key. */
export function movedEverything(
  { edges, rounded }: Examination,
  clock: Clock,
  isUntied: (table: string) => boolean,
): string {
  const ofEdge = (edge: Edge): string[] => {
    const { table, side, bound } = edge
    const values = valuesOf(bound, clock)
    const isLocal =
      side.type.type === 'timestamp without time zone' && bound.type.type === 'timestamp with time zone'
    const anyRow = (from: string, condition: string): string => `SELECT FROM ${from} WHERE ${condition}`
    return [
      ...values.map((value) => `${value} IS NULL`),
      ...(isLocal ? values.map(followsGap) : []),
      ...(isUntied(table.key) ? [`EXISTS (SELECT FROM ${rowsPassed(edge, clock, anyRow)})`] : []),
    ]
  }
  const signs = new Set([...rounded.map((bound) => hasMoved(bound, clock)), ...edges.flatMap(ofEdge)])
  return `NOT EXISTS (SELECT FROM ${clock.log.key} clock WHERE (${[...signs].join(' OR ')}) IS NOT true)`
}
