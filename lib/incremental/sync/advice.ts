// What would make an incremental view refresh by key, for a sync's reason and for `status()`.
import { isStatementFault } from '../../postgres/session/server-errors'
import { collated } from '../../postgres/catalog/shapes'
import { displayKey, identifier, type Name, namesOf } from '../../postgres/sql/name'
import { setLocally } from '../../postgres/sql/settings'
import type { ViewSession } from '../../sync/operation/view-session'
import type { Advice } from '../../sync/results'
import type { Examination } from '../examine/examine'
import { type Lack, lackOf } from '../examine/untied'
import { patternsOf } from '../refresh/keys'
import { readPrice } from '../refresh/price'

const ZONED = 'timestamp with time zone'

/**
 * Whether an index can hold a value. The planner finds a contradiction only in conditions that are immutable, so this
 * needs neither DDL nor a list of functions, which differs between versions.
 */
async function isImmutable(session: ViewSession, { table }: Lack, sql: string): Promise<boolean> {
  const row = table.columns.map(
    (column) => `${collated(`NULL::${column.type}`, column)} AS ${identifier(column.name)}`,
  )
  const query = `SELECT FROM (SELECT ${row.join(', ')} OFFSET 0) t WHERE (${sql}) IS NOT DISTINCT FROM NULL AND (${sql}) IS DISTINCT FROM NULL`
  const [, plan] = await session.withRollback(() =>
    session.execute(`${setLocally({ constraint_exclusion: 'on' })}; EXPLAIN (COSTS OFF) ${query}`),
  )
  return (
    !JSON.stringify(plan!.rows).includes('Subquery Scan') &&
    JSON.stringify(plan!.rows).includes('Filter: false')
  )
}

/** Advises an index. `until` says what happens without it. */
async function adviseIndex(session: ViewSession, lack: Lack, until: string): Promise<Advice> {
  const { table, values } = lack
  const usable = []
  for (const value of values)
    if (value.column || (await isImmutable(session, lack, value.sql))) usable.push(value)
  const list = (usable.length > 0 ? usable : values)
    .map(({ sql, column }) => (column ? sql : `(${sql})`))
    .join(', ')
  const text = `${until} until there is an index on ${displayKey(table.label)} (${list})`
  if (usable.length === 0) {
    const isZoned = table.columns.some(({ name, type }) => type === ZONED && list.includes(name))
    const cure = isZoned
      ? "use the bare column, or name the time zone, as in (at AT TIME ZONE 'UTC')::date"
      : 'use the bare column'
    return {
      text: `${text}, which PostgreSQL cannot make, since the expression depends on settings: ${cure}`,
      sql: null,
    }
  }
  const declared = session.managed.get(table.label)
  if (!declared) return { text, sql: `CREATE INDEX ON ${table.key} (${list})` }
  return {
    text: `${text}: add indexes: [{ on: ${JSON.stringify(list)} }] to ${declared.target.name}`,
    sql: null,
  }
}

/** Says so if a key is dear. `query` is a view that has the query. */
async function adviseOnPrice(session: ViewSession, examination: Examination, query: Name): Promise<Advice[]> {
  const { columns, key, tables } = examination
  const priced = { query, columns: namesOf(columns), key, tables: tables.map(({ oid }) => oid) }
  const price = await session
    .withRollback(() =>
      readPrice((statements) => session.execute(statements.join(';')), priced, patternsOf(examination)),
    )
    .catch((error: unknown) => (isStatementFault(error) ? undefined : Promise.reject(error)))
  if (!price?.dearShare) return []
  const problem = `one key costs ${Math.min(100, Math.round(100 * price.dearShare))}% as much as all keys, so a few changes recompute everything`
  const cure =
    'write a grouped subquery or a CTE that it joins as a LATERAL subquery, and give the branches of a UNION the same types'
  return [{ text: `${problem}: unless the view has only a few large groups, ${cure}`, sql: null }]
}

export async function adviceFor(
  session: ViewSession,
  examination: Examination,
  query: Name,
): Promise<Advice[]> {
  const { untied, edges, tables, refusals } = examination
  if (refusals.length > 0)
    return refusals.map(({ problem, nextStep }) => ({ text: `its query ${problem}. ${nextStep}`, sql: null }))
  // An index that several tables need is advised once, for the worst that its lack does.
  const wanted = new Map<string, [Lack, string]>()
  const want = (lack: Lack, until: string): void => {
    const id = `${lack.table.key} ${lack.values.map(({ sql }) => sql).join()}`
    if (!wanted.has(id)) wanted.set(id, [lack, until])
  }
  for (const { lacks } of untied)
    for (const lack of lacks) if (lack.slowsAll) want(lack, 'any change recomputes everything')
  for (const { lacks, label } of untied)
    for (const lack of lacks) want(lack, `a change to ${displayKey(label)} recomputes everything`)
  for (const { table, side } of edges) {
    const source = tables.find(({ key }) => key === table.key)!
    for (const lack of lackOf(source, [side], source.ranged))
      want(lack, 'each move of the clock reads the whole table')
  }

  const advice: Advice[] = untied
    .filter(({ lacks }) => lacks.length === 0)
    .map(({ label }) => ({
      text: `${displayKey(label)} is untied, so a change to it recomputes everything`,
      sql: null,
    }))
  for (const [lack, until] of wanted.values()) advice.push(await adviseIndex(session, lack, until))
  const lacksIndex = untied.some(({ lacks }) => lacks.length > 0)
  return lacksIndex ? advice : [...advice, ...(await adviseOnPrice(session, examination, query))]
}
