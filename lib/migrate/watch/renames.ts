// `migration:generate` writes a rename as a drop and an add, unless it is the only change to the table's columns.
// Nothing in that SQL ties the two columns together. What gives a rename away is a declared view that reads the new one.
import type { PlacedView } from '../../declare/declared-view'
import { PgViewsError, throwTogether } from '../../errors/error'
import { readViewsNamed } from '../../postgres/catalog/relations'
import { display, mayMean, type Name } from '../../postgres/sql/name'
import { parse } from '../../postgres/sql/parser'
import type { Query } from '../../postgres/sql/query'
import { nodesOfType } from '../../postgres/sql/tree'
import { identifiersIn } from '../../postgres/sql/words'
import { definitionTrial } from '../../sync/compare/trials'
import { trySteps } from '../../sync/operation/run-steps'
import { queriesIn } from '../../sync/operation/scope'
import type { ViewSession } from '../../sync/operation/view-session'
import { bareNode } from '../../sync/plan/view-node'
import { type ColumnId, readColumnsUsedBy, sameColumn, type TableColumn } from '../catalog/columns'
import type { Run } from '../run'
import { lostByRename, type NewColumn } from './column-errors'

/** A dropped column with values, and the columns that its migration then added to the table. */
export interface Suspect<Added = TableColumn> {
  readonly gone: TableColumn
  readonly added: readonly Added[]
}

async function declaredOn(run: Run, table: Name): Promise<[PlacedView, Query][]> {
  const queries = await queriesIn(run.scope)
  return [...run.managed.values()].flatMap((view) => {
    const query = queries.get(view.target)!
    const isOn = !(query instanceof PgViewsError) && query.mentions.some((name) => mayMean(name, table))
    return isOn ? [[view, query]] : []
  })
}

/** For a query that PostgreSQL cannot judge yet: whether it has the column's name, or a `*`. */
function mayRead({ sql }: Query, { column }: NewColumn): boolean {
  return identifiersIn(sql).includes(column) || nodesOfType(parse(sql), 'A_Star').length > 0
}

/** The tables' columns that a query reads. Nothing if it does not fit the tables yet. */
function columnsReadBy(session: ViewSession, view: Name, { sql }: Query): Promise<ColumnId[] | undefined> {
  const { name, steps } = definitionTrial(bareNode(view), session.defaultSchema, sql)
  return session.withRollback(async () => {
    if (await trySteps(session, steps)) return undefined
    return readColumnsUsedBy(session.read, [...(await readViewsNamed(session.read, [name])).values()])
  })
}

function refusal({ gone, added }: Suspect<NewColumn>, reader: Name, cause?: unknown): PgViewsError {
  const what = `dropped by a migration that then adds a column which the view ${display(reader)} reads`
  return lostByRename(gone, added, { what, wayOut: 'give it a migration of its own', cause })
}

async function judge(run: Run, { gone, added }: Suspect): Promise<PgViewsError[]> {
  const readers = new Map<TableColumn, Name>()
  for (const [view, query] of await declaredOn(run, gone)) {
    const used = await run.session((session) => columnsReadBy(session, view, query))
    for (const column of added) {
      if (used?.some((other) => sameColumn(column, other)) ?? mayRead(query, column))
        readers.set(column, view)
    }
    if (readers.size === added.length) break
  }
  const [reader] = readers.values()
  return reader ? [refusal({ gone, added: [...readers.keys()] }, reader)] : []
}

/** Throws if a declared view reads a column that was added after one of these drops. */
export async function refuseRenames(run: Run, suspects: readonly Suspect[]): Promise<void> {
  const faults: PgViewsError[] = []
  for (const suspect of suspects) faults.push(...(await judge(run, suspect)))
  throwTogether(faults)
}

/** The same refusal for columns that PostgreSQL would not add, because they are NOT NULL. */
export async function explainRename(run: Run, suspect: Suspect<NewColumn>, cause: unknown): Promise<unknown> {
  for (const [view, query] of await declaredOn(run, suspect.gone)) {
    const added = suspect.added.filter((column) => mayRead(query, column))
    if (added.length > 0) return refusal({ ...suspect, added }, view, cause)
  }
  return cause
}
