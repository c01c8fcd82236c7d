import { prepareValue } from 'pg/lib/utils'
import { Bits } from '../../bits/bits'

/** A string literal that means the same under either `standard_conforming_strings`. */
export function text(value: string): string {
  if (value.includes('\0')) throw new TypeError('PostgreSQL cannot store the character U+0000')
  const quoted = `'${value.replaceAll("'", "''")}'`
  return value.includes('\\') ? `E${quoted.replaceAll('\\', '\\\\')}` : quoted
}

/** A value as SQL. Strings, dates, lists and JSON stay untyped, as bound parameters are, so they suit any column. */
export function literal(value: unknown): string {
  if (typeof value === 'number' && !Number.isFinite(value)) return `${text(String(value))}::float8`
  if (['number', 'bigint', 'boolean'].includes(typeof value)) return String(value)
  if (value instanceof Bits) return `B${text(value.toString())}`
  if (typeof value !== 'string' && typeof value !== 'object')
    throw new TypeError(`${typeof value} is not a SQL value`)
  if (value instanceof Date && Number.isNaN(value.getTime())) throw new TypeError('it is an invalid date')
  const sent = prepareValue(value)
  if (sent === null || sent === undefined) return 'NULL'
  return typeof sent === 'string' ? text(sent) : `${text(`\\x${sent.toString('hex')}`)}::bytea`
}
