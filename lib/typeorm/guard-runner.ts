import type { Client } from 'pg'
import type { QueryRunner } from 'typeorm'
import { lenders } from '../apply/scope'
import type { Guard } from '../migrate/guard'

/** The forms in which `pg` takes a query. */
type Query =
  | string
  | { text?: string; values?: unknown[]; cursor?: { text?: string }; submit?: unknown; callback?: unknown }
type Callback = (error: unknown, result?: unknown) => void

/** The client, with its queries sent through the guard. */
function guardedClient(guard: Guard, isActive: () => boolean): Client {
  const { client } = guard.run
  const send = (...args: unknown[]): Promise<unknown> => Reflect.apply(client.query, client, args)
  const query = (given: Query, ...rest: unknown[]): unknown => {
    const config = typeof given === 'string' ? { text: given } : given
    const sql = config?.text ?? config?.cursor?.text
    if (!isActive() || typeof sql !== 'string') return send(given, ...rest)
    if (config.submit) {
      guard.stream(sql, () => void send(given, ...rest))
      return given
    }
    const callback = [...rest, config.callback].find(
      (argument): argument is Callback => typeof argument === 'function',
    )
    const parameters = Array.isArray(rest[0]) ? (rest[0] as unknown[]) : config.values
    const result = guard.query(sql, {
      parameters,
      send: (text) => send(given === sql ? text : { ...config, text, callback: undefined }, parameters),
    })
    return callback ? void result.then((value) => callback(null, value), callback) : result
  }
  return new Proxy(client, {
    get: (target, property) => (property === 'query' ? query : Reflect.get(target, property)),
  })
}

/** The same runner, which goes on leading to its connection directly once it is guarded. */
export function unguarded(runner: QueryRunner): QueryRunner {
  return Object.create(runner, { connect: { value: runner.connect.bind(runner) } })
}

/**
 * Sends a runner's SQL through a guard, until the result is called. It goes between TypeORM and `pg`, so that
 * TypeORM logs a statement and tells subscribers of it once, however often the guard has to try it.
 */
export function guardRunner(runner: QueryRunner, guard: Guard): () => void {
  const { connect, changeColumn } = runner
  const { columns } = guard.state
  let isDismissed = false
  // A transaction of the caller's outlasts the run, and must not commit a placeholder.
  const isActive = (): boolean => {
    if (!isDismissed || guard.inTransaction) return true
    if (runner.connect === guardedConnect) Object.assign(runner, { connect, changeColumn })
    return false
  }
  const client = guardedClient(guard, isActive)
  const guardedConnect = async (): Promise<Client> => client
  runner.connect = guardedConnect
  lenders.set(runner, () => (isActive() ? (work) => guard.lend(work) : undefined))

  // With a new name as well as a new type, nothing in the SQL ties the dropped column to the added one.
  runner.changeColumn = async (table, from, to) => {
    columns.changingTo = { name: to.name, type: guard.run.dataSource.driver.createFullType(to) }
    await changeColumn.call(runner, table, from, to).finally(() => (columns.changingTo = undefined))
  }
  return () => {
    isDismissed = true
    isActive()
  }
}
