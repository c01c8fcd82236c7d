// Warnings about what is valid in a query, and most likely not meant.
import { withoutComments } from '../postgres/sql/script'
import type { QueryText } from './resolve-query'

const [MINUTE, DAY] = [60_000, 86_400_000]
const TIMESTAMP = /\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d+)?(Z|[+-]\d\d:\d\d)?/g

type Span = QueryText['madeBetween']

/** Whether `time` differs by a whole number of `unit`s from some moment between `from` and `to`. */
function isOffsetFrom(time: number, unit: number, from: number, to: number): boolean {
  return (((time - from) % unit) + unit) % unit <= to - from
}

/** Whether a time seems to come from this process's clock: it is recent, or whole minutes or days away from now. */
function isFromClock(time: number, [from, to]: Span): boolean {
  const loaded = to - process.uptime() * 1000
  if (time >= loaded - 1000 && time <= to) return true
  if (time % MINUTE === 0) return false
  return (
    isOffsetFrom(time, MINUTE, from, Math.min(to, from + 100)) ||
    isOffsetFrom(time, DAY, loaded, Math.min(to, loaded + MINUTE))
  )
}

function textHoldsClock(text: string, span: Span): boolean {
  return Array.from(text.matchAll(TIMESTAMP), ([found]) => Date.parse(found)).some((time) =>
    isFromClock(time, span),
  )
}

/** Whether a parameter holds the present time, also as the beginning of today or as a count of milliseconds. */
function valueHoldsClock(value: unknown, span: Span): boolean {
  if (Array.isArray(value)) return value.some((item) => valueHoldsClock(item, span))
  if (typeof value === 'number') return Math.abs(value - span[1]) < MINUTE
  if (!(value instanceof Date || (typeof value === 'string' && /^\d{4}-\d\d-\d\d/.test(value)))) return false
  const time = new Date(value).getTime()
  return Math.abs(time - span[1]) < DAY || isFromClock(time, span)
}

export function warningsAbout({ sql, parameters, madeBetween }: QueryText): string[] {
  const warnings: string[] = []
  if (textHoldsClock(withoutComments(sql), madeBetween) || valueHoldsClock(parameters, madeBetween))
    warnings.push(
      'holds the current time as a fixed value, so the view differs at each deploy and stands still in between. Write now() in the SQL instead.',
    )
  if (sql.includes('\uFFFD'))
    warnings.push(
      'holds the character U+FFFD, the mark of a file that was read in the wrong encoding. Save the file as UTF-8.',
    )
  return warnings
}
