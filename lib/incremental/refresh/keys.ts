// The query that leads from the logs to the keys that they touch.
import { collated } from '../../postgres/catalog/shapes'
import { identifier, type Name } from '../../postgres/sql/name'
import { type Chain, firstValues, type Value } from '../analysis/chains'
import type { ValueType } from '../catalog/value-types'
import type { Examination, TableNeeds } from '../examine/examine'
import { logColumn } from '../parts/trigger-code'
import { equals, PATTERN } from './recipe'

/** What a chain has found so far: its FROM clause, and the SQL for each column of the key that it knows. */
interface Walk {
  readonly from: string
  readonly keys: ReadonlyMap<number, string>
}

function valuesOf(chain: Chain): string {
  return firstValues(chain)
    .map(({ sql }, position) => `${sql} AS v${position}`)
    .join(', ')
}

function strictly({ keys }: Chain): string[] {
  return keys.flatMap(({ value, isStrict }) => (isStrict ? `(${value.sql}) IS DISTINCT FROM NULL` : []))
}

/** `OFFSET 0` keeps each step a look-up by index. The planner knows nothing of a log's size, and might scan a table. */
function walk(chain: Chain, step: number, from: string): Walk {
  const { keys, next } = chain
  const own = keys.map(({ position }, index) => [position, `s${step}.v${index}`] as const)
  if (!next) return { from, keys: new Map(own) }
  const matches = next.on.map(([, other]: readonly [Value, Value], index) =>
    equals(`(${other.sql})`, `s${step}.v${keys.length + index}`, other.type),
  )
  const conditions = [...matches, ...strictly(next.chain)].join(' AND ')
  const lookUp = `SELECT DISTINCT ${valuesOf(next.chain)} FROM ${next.chain.table.key} t WHERE ${conditions} OFFSET 0`
  const rest = walk(next.chain, step + 1, `${from}, LATERAL (${lookUp}) s${step + 1}`)
  return { from: rest.from, keys: new Map([...rest.keys, ...own]) }
}

function keysOfChain(
  chain: Chain,
  need: TableNeeds,
  log: Name,
  key: readonly ValueType[],
): { sql: string; pattern: string } {
  const columns = need.logged.map((column) => `${logColumn(need, column)} AS ${identifier(column.name)}`)
  const logged = `SELECT DISTINCT ${valuesOf(chain)} FROM (SELECT ${columns.join(', ')} FROM ${log.key}) t
    WHERE ${[...strictly(chain), 'true'].join(' AND ')}`
  const { from, keys } = walk(chain, 0, `(${logged}) s0`)
  const values = key.map(
    (type, position) =>
      `${collated(`${keys.get(position) ?? 'NULL'}::${type.comparedAs}`, type)} AS k${position}`,
  )
  const marks = key.map((_, position) =>
    keys.has(position)
      ? `CASE WHEN ${keys.get(position)} IS DISTINCT FROM NULL THEN '${PATTERN.value}' ELSE '${PATTERN.null}' END`
      : `'${PATTERN.any}'`,
  )
  return {
    sql: `SELECT concat(${marks.join(', ')}) AS pattern, ${values.join(', ')} FROM ${from}`,
    pattern: key.map((_, position) => (keys.has(position) ? PATTERN.value : PATTERN.any)).join(''),
  }
}

/** The query for the touched keys, with the columns `pattern`, `k0`, `k1` and so on. `logs` are by the table's key. */
export function keysQuery(
  { chains, needs, untied, key }: Examination,
  logs: ReadonlyMap<string, Name>,
): { sql: string; patterns: string[] } {
  const needOf = new Map(needs.map((need) => [need.table.key, need]))
  const all = chains
    .filter((chain) => !untied.some(({ table }) => table === chain.table.key))
    .map((chain) => keysOfChain(chain, needOf.get(chain.table.key)!, logs.get(chain.table.key)!, key))
  const none = `SELECT '' AS pattern, ${key.map((type, position) => `NULL::${type.comparedAs} AS k${position}`).join(', ')} WHERE false`
  return {
    sql: [...new Set(all.map(({ sql }) => sql))].join('\nUNION ALL ') || none,
    patterns: [...new Set(all.map(({ pattern }) => pattern))],
  }
}
