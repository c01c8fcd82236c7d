// What would make an incremental view refresh by key, for a sync's reason and for `status()`.
import type { QueryResult } from 'pg'
import { collated } from '../../postgres/catalog/shapes'
import { isLockFailure, isStatementFault } from '../../postgres/session/server-errors'
import { displayKey, identifier, namesOf } from '../../postgres/sql/name'
import { lockTimeoutSetting, setLocally } from '../../postgres/sql/settings'
import type { ViewSession } from '../../sync/operation/view-session'
import type { Advice } from '../../sync/results'
import { piecesOf } from '../analysis/inputs'
import type { Value } from '../analysis/ties'
import type { Examination } from '../examine/examine'
import { type Lack, lackOf } from '../examine/untied'
import { patternsOf } from '../refresh/keys'
import { readPrice } from '../refresh/price'

const CURES = {
  key: "use the bare column, or for a day name the time zone, as in (at AT TIME ZONE 'UTC')::date",
  window: 'compare the bare column with a bound, as in at >= current_date',
}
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

/** An index to advise. */
interface Want {
  readonly lack: Lack
  /** What happens without it. */
  readonly until: string
  /** What to write instead, if its expression depends on settings. */
  readonly cure: string
}

async function adviseIndex(
  session: ViewSession,
  ask: AskPlanner,
  { lack, until, cure }: Want,
): Promise<Advice> {
  const { table, values } = lack
  const isVirtual = (value: Value): boolean =>
    piecesOf(value, table).some((piece) => typeof piece !== 'string' && piece.column.isVirtual)
  const usable = []
  let isUnknown = false
  for (const value of values.filter((one) => !isVirtual(one))) {
    const isUsable = value.column !== undefined || (await isImmutable(ask, lack, value.sql).catch(noAnswer))
    if (isUsable) usable.push(value)
    isUnknown ||= isUsable === undefined
  }
  const list = (usable.length > 0 ? usable : values)
    .map(({ sql, column }) => (column ? sql : `(${sql})`))
    .join(', ')
  const missing = `${until} until there is an index on ${displayKey(table.label)} (${list})`
  if (usable.length === 0) {
    const why = values.some(isVirtual)
      ? 'the column is virtual: make it STORED'
      : `the expression depends on settings: ${cure}`
    return { text: isUnknown ? missing : `${missing}, which PostgreSQL cannot make, since ${why}`, sql: null }
  }
  const mayFail = usable.some(({ column }) => column === undefined)
  const text = mayFail ? `${missing}, which will refuse any row for which that expression fails` : missing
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
  return [
    {
      text: `${problem}: that is to be expected if its tables are small or its groups are few; otherwise ${cure}`,
      sql: null,
    },
  ]
}

export async function adviceFor(
  session: ViewSession,
  examination: Examination,
  owner: string,
): Promise<Advice[]> {
  const ask = plannerFor(session, owner)
  const { untied, edges, rounded, tables, refusals } = examination
  if (refusals.length > 0)
    return refusals.map(({ problem, nextStep }) => ({ text: `its query ${problem}. ${nextStep}`, sql: null }))
  // An index that several tables need is advised once, for the worst that its lack does.
  const wanted = new Map<string, Want>()
  const want = (lack: Lack, until: string, cure = CURES.key): void => {
    const id = `${lack.table.key} ${lack.values.map(({ sql }) => sql).join()}`
    if (!wanted.has(id)) wanted.set(id, { lack, until, cure })
  }
  for (const { lacks } of untied)
    for (const lack of lacks) if (lack.slowsAll) want(lack, 'any change recomputes everything')
  for (const { lacks, label } of untied)
    for (const lack of lacks) want(lack, `a change to ${displayKey(label)} recomputes everything`)
  for (const { table, side } of edges) {
    const source = tables.find(({ key }) => key === table.key)!
    for (const lack of lackOf(source, [side], source.ranged))
      want(lack, 'each move of the clock reads the whole table', CURES.window)
  }

  const advice: Advice[] = untied
    .filter(({ lacks }) => lacks.length === 0)
    .map(({ label }) => ({
      text: `${displayKey(label)} is untied, so a change to it recomputes everything`,
      sql: null,
    }))
  for (const sql of new Set(rounded.map((bound) => bound.sql)))
    advice.push({
      text: `each new value of ${sql} recomputes everything, since the query does more with it than compare it with a table's column`,
      sql: null,
    })
  for (const index of wanted.values()) advice.push(await adviseIndex(session, ask, index))
  const lacksIndex = untied.some(({ lacks }) => lacks.length > 0)
  return lacksIndex ? advice : [...advice, ...(await adviseOnPrice(ask, examination))]
}
