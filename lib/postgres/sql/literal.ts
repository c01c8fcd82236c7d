import { Bits } from '../../bits/bits'

/** A string literal that means the same under either `standard_conforming_strings`. */
export function text(value: string): string {
  if (value.includes('\0')) throw new TypeError('PostgreSQL cannot store the character U+0000')
  const quoted = `'${value.replaceAll("'", "''")}'`
  return value.includes('\\') ? `E${quoted.replaceAll('\\', '\\\\')}` : quoted
}

/** As `pg` sends a date: a `timestamp` column takes the local time, a `timestamptz` one the instant. */
function localTime(date: Date): string {
  const east = -date.getTimezoneOffset()
  const offset = new Date(Math.abs(east) * 60_000).toISOString().slice(11, 16)
  return new Date(date.getTime() + east * 60_000).toISOString().replace('Z', (east < 0 ? '-' : '+') + offset)
}

/** The input syntax of a value's PostgreSQL type. */
function input(value: unknown): string {
  if (value instanceof Date) return localTime(value)
  if (value instanceof Uint8Array) return `\\x${Buffer.from(value).toString('hex')}`
  if (Array.isArray(value)) return `{${value.map(element).join(',')}}`
  if (value instanceof Bits) return value.toString()
  if (typeof value === 'object') return JSON.stringify(value)
  if (['string', 'number', 'bigint', 'boolean'].includes(typeof value)) return String(value)
  throw new TypeError(`${typeof value} is not a SQL value`)
}

function element(value: unknown): string {
  if (value === null) return 'NULL'
  if (Array.isArray(value)) return input(value)
  return `"${input(value).replaceAll('\\', '\\\\').replaceAll('"', '\\"')}"`
}

/** A value as SQL. Strings, dates, lists and JSON stay untyped, as bound parameters are, so they suit any column. */
export function literal(value: unknown): string {
  if (value === null) return 'NULL'
  if (typeof value === 'number' && !Number.isFinite(value)) return `${text(input(value))}::float8`
  if (['number', 'bigint', 'boolean'].includes(typeof value)) return input(value)
  if (value instanceof Uint8Array) return `${text(input(value))}::bytea`
  if (value instanceof Bits) return `B${text(input(value))}`
  return text(input(value))
}
