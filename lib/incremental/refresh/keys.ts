// The query that leads from the changed rows to the keys that they touch. Chains that end alike share that end, so the
// query grows with the number of tables and not with its square.
import { collated } from '../../postgres/catalog/shapes'
import type { Name } from '../../postgres/sql/name'
import { piecesOf } from '../analysis/inputs'
import { type Chain, firstValues, positionsOf, type Value } from '../analysis/ties'
import type { ValueType } from '../catalog/value-types'
import type { Examination, TableNeeds } from '../examine/examine'
import { logColumn } from '../parts/trigger-code'
import { rowsPassed } from './bounds'
import { equals, PATTERN } from './recipe'

/** A query for the first values of a chain, as `v0`, `v1` and so on. `sqlOf` gives a value's SQL over the FROM item. */
function valuesIn(
  chain: Chain,
  from: string,
  conditions: string[],
  sqlOf = ({ sql }: Value): string => sql,
): string {
  const values = firstValues(chain).map((value, position) => `${sqlOf(value)} AS v${position}`)
  const strict = chain.keys.flatMap(({ value, isStrict }) =>
    isStrict ? `(${sqlOf(value)}) IS DISTINCT FROM NULL` : [],
  )
  return `SELECT DISTINCT ${values.join(', ')} FROM ${from} WHERE ${[...conditions, ...strict].join(' AND ')}`
}

function loggedValues(chain: Chain, need: TableNeeds, log: Name): string {
  const sqlOf = (value: Value): string =>
    piecesOf(value, need.table)
      .map((piece) => (typeof piece === 'string' ? piece : logColumn(need, piece)))
      .join('')
  return valuesIn(chain, log.key, ['everything IS NULL'], sqlOf)
}

/**
 * The select list for a row `s` of a chain's first values: the mark `m0` and the value `k0` for each column of the key, and
 * the values `n0` that lead to the next table. The columns that `s` does not give come from the row `earlier`, if any.
 */
function stepFrom({ keys, next }: Chain, key: readonly ValueType[], earlier?: string): string {
  const columns = key.flatMap((type, position) => {
    const index = keys.findIndex((own) => own.position === position)
    if (index < 0 && earlier) return [`${earlier}.m${position}`, `${earlier}.k${position}`]
    const value = index < 0 ? 'NULL' : `s.v${index}`
    const mark =
      index < 0
        ? `'${PATTERN.any}'::text`
        : `CASE WHEN ${value} IS DISTINCT FROM NULL THEN '${PATTERN.value}' ELSE '${PATTERN.null}' END`
    return [`${mark} AS m${position}`, `${collated(`${value}::${type.comparedAs}`, type)} AS k${position}`]
  })
  const links = (next?.on ?? []).map((_, index) => `s.v${keys.length + index} AS n${index}`)
  return [...columns, ...links].join(', ')
}

/** `OFFSET 0` keeps each step a look-up by index. The planner knows nothing of a log's size, and might scan a table. */
function lookUp({ next }: Chain, rows: string, key: readonly ValueType[]): string {
  const { chain, on } = next!
  const matches = on.map(([, other], index) => equals(`(${other.sql})`, `earlier.n${index}`, other.type))
  return `SELECT ${stepFrom(chain, key, 'earlier')} FROM (${rows}) earlier,
    LATERAL (${valuesIn(chain, `${chain.table.key} t`, matches)} OFFSET 0) s`
}

function union(queries: readonly string[]): string {
  return [...new Set(queries)].join('\nUNION ALL ')
}

/** The chains of the tables that lack nothing. */
function followedChains({ chains, untied }: Examination): Set<Chain> {
  return new Set(chains.filter((chain) => !untied.some(({ table }) => table === chain.table.key)))
}

/** The patterns of the keys that `keysQuery` gives when no value is NULL. */
export function patternsOf(examination: Examination): string[] {
  const patternOf = (positions: readonly number[]): string =>
    examination.key
      .map((_, position) => (positions.includes(position) ? PATTERN.value : PATTERN.any))
      .join('')
  return [...new Set([...followedChains(examination)].map(positionsOf).map(patternOf))]
}

/**
 * The query for the touched keys, with the columns `pattern`, `k0`, `k1` and so on. A key may come more than once. `logs`
 * are by the table's key, and `clock` is the log of the bounds.
 */
export function keysQuery(
  examination: Examination,
  logs: ReadonlyMap<string, Name>,
  clock: Name | undefined,
): string {
  const { needs, edges, key, bounds } = examination
  const needOf = new Map(needs.map((need) => [need.table.key, need]))
  const followed = followedChains(examination)
  const changedRows = (chain: Chain): string[] => {
    const step = `SELECT ${stepFrom(chain, key)} FROM`
    const passed = edges
      .filter((edge) => edge.chain === chain)
      .map((edge) =>
        rowsPassed(edge, { log: clock!, bounds }, (from, within) => valuesIn(chain, from, [within])),
      )
    const logged = loggedValues(chain, needOf.get(chain.table.key)!, logs.get(chain.table.key)!)
    return [`(${logged}) s`, ...passed].map((from) => `${step} ${from}`)
  }

  // For each chain, those that go on with it. `undefined` has the chains that end at their own table.
  const before = new Map<Chain | undefined, Set<Chain>>()
  for (const first of followed)
    for (let chain: Chain | undefined = first; chain; chain = chain.next?.chain)
      before.set(chain.next?.chain, (before.get(chain.next?.chain) ?? new Set<Chain>()).add(chain))
  const rowsOf = (chain: Chain): string[] => [
    ...(followed.has(chain) ? changedRows(chain) : []),
    ...[...(before.get(chain) ?? [])].map((earlier) => lookUp(earlier, union(rowsOf(earlier)), key)),
  ]

  const columns = (prefix: string): string[] => key.map((_, position) => `${prefix}${position}`)
  const nothing = key.map((type, position) => `'' AS m${position}, NULL::${type.comparedAs} AS k${position}`)
  const ends =
    union([...(before.get(undefined) ?? [])].flatMap(rowsOf)) || `SELECT ${nothing.join(', ')} WHERE false`
  return `SELECT concat(${columns('m').join(', ')}) AS pattern, ${columns('k').join(', ')} FROM (${ends}) ends`
}
