import type { RangeVar } from 'libpg-query'
import { callsIn } from '../../postgres/sql/effects'
import { mentionsInTree } from '../../postgres/sql/mentions'
import { namesOf, type Reference } from '../../postgres/sql/name'
import { loadParser, parse } from '../../postgres/sql/parser'
import type { Statement } from '../../postgres/sql/statement'
import { nodesOfType } from '../../postgres/sql/tree'
import { typeormTables } from '../../sync/history'
import { anyHasEffects } from '../catalog/server-code'
import type { Run } from '../run'

/** The most characters of SQL that are kept. */
const MAX_SIZE = 5_000_000
const MAX_QUERY_SIZE = 100_000

export interface LoggedStatement {
  readonly statement: Statement
  /** Only TypeORM's own writes to its tables are logged with parameters. */
  readonly parameters?: unknown[]
}

/**
 * The statements of the open transaction, for as long as they have changed nothing but the schema. Only then can it be
 * rolled back and sent again: a write or a function may have effects that outlive a rollback, as a sequence does.
 */
export class StatementLog {
  private entries?: LoggedStatement[] = []
  /** The queries that were sent. They are not sent again, since the migration has their results. */
  private queries = new Set<string>()
  private size = 0

  constructor(private readonly run: Run) {}

  record(statement: Statement, parameters?: readonly unknown[]): void {
    const { kind, sql } = statement
    if (!this.entries) return
    if (!this.queries.has(sql)) this.size += sql.length
    if (this.size > MAX_SIZE) this.close()
    else if (kind === 'query' && sql.length <= MAX_QUERY_SIZE) this.queries.add(sql)
    else if (['control', 'setting', 'lock', 'schema'].includes(kind) && !parameters?.length)
      this.entries.push({ statement })
    else this.close()
  }

  recordBookkeeping(statement: Statement, parameters: readonly unknown[] = []): void {
    this.entries?.push({ statement, parameters: [...parameters] })
  }

  close(): void {
    this.entries = undefined
    this.queries.clear()
  }

  /** The statements to send again, if that is sure to have the same effect. */
  async resendable(): Promise<readonly LoggedStatement[] | undefined> {
    if (!this.entries) return undefined
    await loadParser()
    const calls = this.entries.flatMap(({ statement }) => statement.calls ?? [])
    for (const sql of this.queries) {
      const called = this.callsOfLookUp(sql)
      if (!called) return undefined
      calls.push(...called)
    }
    return calls.length > 0 && (await anyHasEffects(this.run.read, [...new Set(calls)]))
      ? undefined
      : [...this.entries]
  }

  /** The functions that a query of the catalogs calls. Nothing if it reads other rows, which may change in a restart. */
  private callsOfLookUp(sql: string): string[] | undefined {
    const isCatalog = ({ schema, name }: Reference): boolean =>
      ['pg_catalog', 'information_schema'].includes(schema!) ||
      name.startsWith('pg_') ||
      namesOf(Object.values(typeormTables(this.run.dataSource))).includes(name)
    try {
      const tree = parse(sql)
      const relations = mentionsInTree(tree).filter(({ role }) => role === 'source' || role === 'object')
      const writes = ['InsertStmt', 'UpdateStmt', 'DeleteStmt'].flatMap((type) =>
        nodesOfType<RangeVar>(tree, type),
      )
      return writes.length === 0 && relations.every(isCatalog) ? callsIn(tree) : undefined
    } catch {
      return undefined
    }
  }
}
