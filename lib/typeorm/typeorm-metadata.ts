// A migration that was written for a @ViewEntity records its view in TypeORM's table `typeorm_metadata`. On a new
// database, TypeORM creates that table only while the data source still has a @ViewEntity.
import type { QueryRunner } from 'typeorm'
import { mayMean, qualified, type Reference } from '../postgres/sql/name'
import { codeIn } from '../postgres/sql/script'
import { namesUsed, tablesCreatedIn } from '../postgres/sql/words'
import { typeormTables } from '../sync/history'

const provided = new WeakSet<QueryRunner>()

/** The name by which SQL reads or writes the table, unless it creates the table itself. */
function useOf(table: Reference, sql: string): Reference | undefined {
  if (!sql.includes(table.name)) return undefined
  const code = [...codeIn(sql)]
  const isTable = (name: Reference): boolean => mayMean(name, table)
  if (code.flatMap(tablesCreatedIn).some(isTable)) return undefined
  return code.flatMap((piece) => namesUsed(piece, 'read')).find(isTable)
}

/** Has the runner call `create` before a statement that would miss the table. No sooner: a migration may create it. */
export function provideMetadataTable(runner: QueryRunner, create: (on: QueryRunner) => Promise<void>): void {
  if (provided.has(runner)) return
  provided.add(runner)
  const { metadata } = typeormTables(runner.manager.connection)
  const query = runner.query as (...args: unknown[]) => Promise<unknown[]>
  const afterCreating = async (sender: QueryRunner, table: Reference, args: unknown[]): Promise<unknown> => {
    const absent = await query.call(sender, 'SELECT WHERE to_regclass($1) IS NULL', [qualified(table)])
    if (absent.length > 0) await create(sender)
    return query.apply(sender, args)
  }
  // A runner that is derived from this one has a connection of its own, so `this` must stay what it is.
  runner.query = function (this: QueryRunner, ...args: unknown[]) {
    const table = typeof args[0] === 'string' && useOf(metadata, args[0])
    return table ? afterCreating(this, table, args) : query.apply(this, args)
  } as QueryRunner['query']
}
