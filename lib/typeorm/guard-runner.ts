import type { Client } from 'pg'
import type { DataSource, QueryRunner } from 'typeorm'
import { MigrationGuard } from '../migrate/migration-guard'
import type { Run } from '../migrate/run'
import { loadParser } from '../sql/parser'
import type { MigrationOptions } from '../sync-options'

/**
 * Sends a runner's SQL through a guard. It goes between TypeORM and `pg`, so that TypeORM logs a
 * statement and tells subscribers of it once, however often the guard has to try it.
 */
export function guardRunner(
  runner: QueryRunner,
  kind: Run['kind'],
  dataSource: DataSource,
  options: MigrationOptions,
): void {
  const connect = runner.connect.bind(runner)
  const unguarded: QueryRunner = Object.create(runner, { connect: { value: connect } })
  let guard: MigrationGuard
  let guarded: Promise<Client> | undefined

  async function open(): Promise<Client> {
    await loadParser()
    const client = (await connect()) as Client
    guard = new MigrationGuard(kind, dataSource, options, unguarded, client)
    // TypeORM passes a string, and this package's own sessions an object. Streams and callbacks go by.
    const query = (...args: [string | object, unknown?]): unknown => {
      const [sql, parameters] = args
      const send = (): Promise<unknown> => Reflect.apply(client.query, client, args)
      if (args.some((arg) => typeof arg === 'function') || (typeof sql === 'object' && 'submit' in sql))
        return send()
      return typeof sql === 'string' ? guard.query(sql, parameters as unknown[]) : guard.yieldTo(send)
    }
    return new Proxy(client, {
      get: (target, property) => (property === 'query' ? query : Reflect.get(target, property)),
    })
  }

  runner.connect = () => (guarded ??= open())

  // With a new name as well as a new type, nothing in the SQL ties the dropped column to the added one.
  const changeColumn = runner.changeColumn.bind(runner)
  runner.changeColumn = async (table, from, to) => {
    await runner.connect()
    guard.stepAside.columns.changingTo = dataSource.driver.createFullType(to)
    await changeColumn(table, from, to).finally(() => (guard.stepAside.columns.changingTo = undefined))
  }
}
