// What would make an incremental view refresh by key, for a sync's reason and for `status()`.
import type { QueryResult } from 'pg'
import { collated } from '../../postgres/catalog/shapes'
import { isLockFailure, isStatementFault } from '../../postgres/session/server-errors'
import { displayKey, identifier, namesOf } from '../../postgres/sql/name'
import { lockTimeoutSetting, setLocally } from '../../postgres/sql/settings'
import type { ViewSession } from '../../sync/operation/view-session'
import type { Advice } from '../../sync/results'
import type { Examination } from '../examine/examine'
import { type Lack, lackOf } from '../examine/untied'
import { patternsOf } from '../refresh/keys'
import { readPrice } from '../refresh/price'

const ZONED = 'timestamp with time zone'
/** Advice is not worth a long wait for a table. */
const PATIENCE_MS = 100

/** Gives a result for each statement, and takes back what they did. */
type AskPlanner = (statements: string[]) => Promise<QueryResult[]>

/** Planning calls immutable functions, so it runs as the view's owner, as a refresh does. */
function plannerFor(session: ViewSession, owner: string): AskPlanner {
  const role: Record<string, string> = owner === session.environment.user ? {} : { role: owner }
  const settings = setLocally({ ...role, ...lockTimeoutSetting(PATIENCE_MS), constraint_exclusion: 'on' })
  return async (statements) =>
    (await session.withRollback(() => session.execute([settings, ...statements].join(';\n')))).slice(1)
}

/** The planner gives no answer if this role cannot become the owner, or a table is locked. */
function noAnswer(error: unknown): undefined {
  if (!isStatementFault(error) && !isLockFailure(error)) throw error
}

/**
 * Whether an index can hold a value. The planner finds a contradiction only in conditions that are immutable, so this
 * needs neither DDL nor a list of functions, which differs between versions.
 */
async function isImmutable(ask: AskPlanner, { table }: Lack, sql: string): Promise<boolean> {
  const row = table.columns.map(
    (column) => `${collated(`NULL::${column.type}`, column)} AS ${identifier(column.name)}`,
  )
  const query = `SELECT FROM (SELECT ${row.join(', ')} OFFSET 0) t WHERE (${sql}) IS NOT DISTINCT FROM NULL AND (${sql}) IS DISTINCT FROM NULL`
  const plan = JSON.stringify((await ask([`EXPLAIN (COSTS OFF) ${query}`]))[0]!.rows)
  return !plan.includes('Subquery Scan') && plan.includes('Filter: false')
}

/** Advises an index. `until` says what happens without it. */
async function adviseIndex(
  session: ViewSession,
  ask: AskPlanner,
  lack: Lack,
  until: string,
): Promise<Advice> {
  const { table, values } = lack
  const usable = []
  let isUnknown = false
  for (const value of values) {
    const isUsable = value.column !== undefined || (await isImmutable(ask, lack, value.sql).catch(noAnswer))
    if (isUsable) usable.push(value)
    isUnknown ||= isUsable === undefined
  }
  const list = (usable.length > 0 ? usable : values)
    .map(({ sql, column }) => (column ? sql : `(${sql})`))
    .join(', ')
  const text = `${until} until there is an index on ${displayKey(table.label)} (${list})`
  if (usable.length === 0 && isUnknown) return { text, sql: null }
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

/** Says so if a key is dear. It prices the definition, since a sync's trial of the view is a materialized one. */
async function adviseOnPrice(ask: AskPlanner, examination: Examination): Promise<Advice[]> {
  const { columns, key, tables, views } = examination
  const query = `(${views[0]!.definition})`
  const priced = {
    from: { query, rows: query },
    columns: namesOf(columns),
    key,
    tables: tables.map(({ oid }) => oid),
  }
  const price = await readPrice(ask, priced, patternsOf(examination)).catch(noAnswer)
  if (!price?.dearShare) return []
  const problem = `one key costs ${Math.min(100, Math.round(100 * price.dearShare))}% as much as all keys, so a few changes recompute everything`
  const cure =
    'write a grouped subquery or a CTE that it joins as a LATERAL subquery, and give the branches of a UNION the same types'
  return [{ text: `${problem}: unless the view has only a few large groups, ${cure}`, sql: null }]
}

export async function adviceFor(
  session: ViewSession,
  examination: Examination,
  owner: string,
): Promise<Advice[]> {
  const ask = plannerFor(session, owner)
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
  for (const [lack, until] of wanted.values()) advice.push(await adviseIndex(session, ask, lack, until))
  const lacksIndex = untied.some(({ lacks }) => lacks.length > 0)
  return lacksIndex ? advice : [...advice, ...(await adviseOnPrice(ask, examination))]
}
