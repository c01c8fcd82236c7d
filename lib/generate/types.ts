import type { ColumnType } from 'typeorm'
import type { Session } from '../postgres/session/session'
import type { DescribedColumn } from './catalog'
import { stringLiteral } from './source-text'

/** What `pg` makes of PostgreSQL's own types. Any other arrives as a string, as `bigint`, `numeric` and most arrays do. */
const PARSED: Readonly<Record<string, string>> = {
  boolean: 'bool',
  number: 'int2 int4 oid float4 float8',
  Date: 'timestamp timestamptz',
  Buffer: 'bytea',
  unknown: 'json jsonb',
  Bits: 'bit varbit',
  '{ x: number; y: number }': 'point',
  '{ x: number; y: number; radius: number }': 'circle',
  "Partial<Record<'years' | 'months' | 'days' | 'hours' | 'minutes' | 'seconds' | 'milliseconds', number>>":
    'interval',
  'boolean[]': '_bool',
  'number[]': '_int2 _int4 _oid _float4 _float8 _numeric',
  'string[]': '_text _varchar _bpchar _uuid _inet _cidr _macaddr _money _time _timetz _regproc _numrange',
  'Date[]': '_date _timestamp _timestamptz',
  'Buffer[]': '_bytea',
  'unknown[]': '_json _jsonb',
  'object[]': '_point _interval',
}

const BY_TYPE = new Map(
  Object.entries(PARSED).flatMap(([type, names]) => names.split(' ').map((name) => [name, type])),
)

/** The types that TypeORM knows by these names, and reads as `pg` does. A `date` it reads as a string. */
const KEY_TYPES =
  'int2 int4 int8 numeric float4 float8 bool uuid varchar bytea date time timestamp timestamptz'.split(' ')

/** The types for which applications set parsers of their own, as `parseInt8` does, with their OIDs. */
const OFTEN_PARSED = { int8: 20, numeric: 1700, _int8: 1016 }

/** Gives the TypeScript type of a value that is not `NULL`. */
export type TypeOf = (column: DescribedColumn) => string

export function typesIn(session: Pick<Session, 'parseAs'>): TypeOf {
  const types = new Map(BY_TYPE)
  for (const [name, oid] of Object.entries(OFTEN_PARSED)) {
    const isArray = name.startsWith('_')
    const [value = ''] = [session.parseAs(oid, isArray ? '{1}' : '1')].flat()
    types.set(name, (typeof value === 'object' ? 'unknown' : typeof value) + (isArray ? '[]' : ''))
  }
  return ({ builtIn, labels }) =>
    labels.length > 0 ? labels.map(stringLiteral).join(' | ') : (types.get(builtIn!) ?? 'string')
}

/** `@PrimaryColumn` needs a type. Under `text`, TypeORM leaves a value as it arrives. */
export function columnTypeOf({ builtIn }: DescribedColumn): ColumnType {
  return (KEY_TYPES.includes(builtIn!) ? builtIn : 'text') as ColumnType
}
