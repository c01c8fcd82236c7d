// `migration:generate` writes a rename as a drop and an add, unless it is the only change to the table's columns.
// Nothing in that SQL ties the two columns together. What gives a rename away is a declared view that reads the new one.
import type { PlacedView } from '../../declare/declared-view'
import { PgViewsError, throwTogether } from '../../errors/error'
import { readDirectReaders } from '../../postgres/catalog/column-readers'
import { readViewsFrom } from '../../postgres/catalog/views'
import { display, fromKey, keysOf, mayMean, type Name, truncated } from '../../postgres/sql/name'
import { parse } from '../../postgres/sql/parser'
import type { Query } from '../../postgres/sql/query'
import { nodesOfType } from '../../postgres/sql/tree'
import { identifiersIn } from '../../postgres/sql/words'
import { definitionTrial } from '../../sync/compare/trials'
import { trySteps } from '../../sync/operation/run-steps'
import { queriesIn } from '../../sync/operation/scope'
import type { ViewSession } from '../../sync/operation/view-session'
import { bareNode } from '../../sync/plan/view-node'
import type { TableColumn } from '../catalog/columns'
import type { Run } from '../run'
import { lostByRename, type NewColumn } from './column-errors'

/** A dropped column with values, and the columns that its migration then added to the table. */
export interface Suspect<Added = TableColumn> {
  readonly gone: TableColumn
  /** The keys of the views that read it. */
  readonly readers: readonly string[]
  readonly added: readonly Added[]
}

/** The columns that entities map in a table. */
export function mappedColumns({ dataSource, defaultSchema }: Run, { schema, name }: Name): NewColumn[] {
  const { entityMetadatas, driver } = dataSource
  return entityMetadatas
    .filter((entity) => truncated(entity.tableName) === name && (entity.schema ?? defaultSchema) === schema)
    .flatMap(({ columns }) => columns.filter(({ isVirtualProperty }) => !isVirtualProperty))
    .map((mapped) => ({
      column: truncated(mapped.databaseName),
      type: driver.normalizeType(mapped) + (mapped.length ? `(${mapped.length})` : ''),
    }))
}

/** The declared views that read the dropped column, and those that name one of its readers or its table. */
async function declaredOn(
  run: Run,
  table: Name,
  { readers }: Suspect<NewColumn>,
): Promise<[PlacedView, Query][]> {
  const [queries, sources] = [await queriesIn(run.scope), [table, ...readers.map(fromKey)]]
  return [...run.managed.values()].flatMap((view) => {
    const query = queries.get(view.target)!
    if (query instanceof PgViewsError) return []
    const isOn =
      readers.includes(view.key) ||
      query.mentions.some((name) => sources.some((source) => mayMean(name, source)))
    return isOn ? [[view, query]] : []
  })
}

/** For a query that PostgreSQL cannot judge yet: whether it has the column's name, or a `*`. */
function mayRead({ sql }: Query, { column }: NewColumn): boolean {
  return identifiersIn(sql).includes(column) || nodesOfType(parse(sql), 'A_Star').length > 0
}

/** The columns among these that a query reads, itself or through views. Nothing if it does not fit the tables yet. */
function readAmong(
  session: ViewSession,
  columns: readonly TableColumn[],
  view: Name,
  { sql }: Query,
): Promise<TableColumn[] | undefined> {
  const { name, steps } = definitionTrial(bareNode(view), session.defaultSchema, sql)
  return session.withRollback(async () => {
    if (await trySteps(session, steps)) return undefined
    const read: TableColumn[] = []
    for (const column of columns) {
      const direct = await readDirectReaders(session.read, column, column.column)
      if (keysOf(await readViewsFrom(session.read, direct.map(fromKey))).includes(name.key)) read.push(column)
    }
    return read
  })
}

function refusal({ gone, added }: Suspect<NewColumn>, reader: Name, cause?: unknown): PgViewsError {
  const what = `dropped by a migration that then adds a column which the view ${display(reader)} may read`
  return lostByRename(gone, added, { what, wayOut: 'give it a migration of its own', cause })
}

async function judge(run: Run, suspect: Suspect): Promise<PgViewsError[]> {
  const { added } = suspect
  const mapped = mappedColumns(run, added[0]!)
  // A later migration will rename such a column again, so the views have another name for it.
  const isTransient = ({ column }: NewColumn): boolean =>
    mapped.length > 0 && mapped.every((other) => other.column !== column)
  const readerOf = new Map<TableColumn, Name>()
  for (const [view, query] of await declaredOn(run, added[0]!, suspect)) {
    const unread = added.filter((column) => !readerOf.has(column))
    if (unread.length === 0) break
    const read =
      (await run.session((session) => readAmong(session, unread, view, query))) ??
      unread.filter((column) => mayRead(query, column) || isTransient(column))
    for (const column of read) readerOf.set(column, view)
  }
  const [reader] = readerOf.values()
  return reader ? [refusal({ ...suspect, added: [...readerOf.keys()] }, reader)] : []
}

/** Throws if a declared view reads a column that was added after one of these drops. */
export async function refuseRenames(run: Run, suspects: readonly Suspect[]): Promise<void> {
  const faults: PgViewsError[] = []
  for (const suspect of suspects.filter(({ added }) => added.length > 0))
    faults.push(...(await judge(run, suspect)))
  throwTogether(faults)
}

/** The same refusal for columns that PostgreSQL would not add, because they are NOT NULL. */
export async function explainRename(run: Run, suspect: Suspect<NewColumn>, cause: unknown): Promise<unknown> {
  for (const [view, query] of await declaredOn(run, suspect.gone, suspect)) {
    const added = suspect.added.filter((column) => mayRead(query, column))
    if (added.length > 0) return refusal({ ...suspect, added }, view, cause)
  }
  return cause
}
