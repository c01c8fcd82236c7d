// What is valid in a query, and most likely not meant.
import type { Source } from './resolve-query'

const [MINUTE, DAY] = [60_000, 86_400_000]
const TIMESTAMP = /\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d+)?(Z|[+-]\d\d:\d\d)?/g

/** The times in a value, in milliseconds. */
function timesIn(value: unknown): number[] {
  if (value instanceof Date) return [value.getTime()]
  if (Array.isArray(value)) return value.flatMap(timesIn)
  return typeof value === 'string'
    ? Array.from(value.matchAll(TIMESTAMP), ([found]) => Date.parse(found))
    : []
}

/** Whether a time lies a whole number of `unit`s from one between `from` and `to`. */
function isOffsetFrom(time: number, unit: number, from: number, to: number): boolean {
  return (((time - from) % unit) + unit) % unit <= to - from
}

/**
 * A time comes from the clock if it is about now, or is a round way from when the `sql` function ran or the module was
 * loaded, as "90 days ago" is.
 */
function isFromClock(time: number, [from, to]: Source['madeBetween']): boolean {
  if (Math.abs(time - to) < DAY) return true
  if (time % MINUTE === 0) return false
  const loaded = to - process.uptime() * 1000
  return (
    isOffsetFrom(time, MINUTE, from, Math.min(to, from + 100)) ||
    isOffsetFrom(time, DAY, loaded, Math.min(to, loaded + MINUTE))
  )
}

export function warningsAbout({ sql, parameters, madeBetween }: Source): string[] {
  const warnings: string[] = []
  if (timesIn([sql, parameters]).some((time) => isFromClock(time, madeBetween)))
    warnings.push(
      'holds the current time as a fixed value, so the view differs at each deploy and stands still in between. Write now() in the SQL instead.',
    )
  if (sql.includes('\uFFFD'))
    warnings.push(
      'holds the character U+FFFD, the mark of a file that was read in the wrong encoding. Save the file as UTF-8.',
    )
  return warnings
}
