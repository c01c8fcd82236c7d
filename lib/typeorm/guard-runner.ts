import type { Client } from 'pg'
import type { QueryRunner } from 'typeorm'
import type { Guard } from '../migrate/guard'
import { requireClient } from '../postgres/session/connection'
import { truncated } from '../postgres/sql/name'
import { type ClientQuery, queryThrough } from './intercept'
import { viewsOf } from './views-of'

/** Replaces methods of one object, until the result is called. */
function override<Host extends object>(host: Host, methods: Partial<Host>): () => void {
  const before = Object.keys(methods).map(
    (name) => [name, Object.getOwnPropertyDescriptor(host, name)] as const,
  )
  Object.assign(host, methods)
  return () => {
    for (const [name, own] of before.splice(0)) {
      if (own) Object.defineProperty(host, name, own)
      else Reflect.deleteProperty(host, name)
    }
  }
}

/** The same runner, whose queries go on reaching the server directly once it is guarded. */
export async function unguarded(runner: QueryRunner): Promise<QueryRunner> {
  const client = requireClient(await runner.connect())
  const direct = {
    query: client.query.bind(client),
    end: () => client.end(),
    getTypeParser: client.getTypeParser.bind(client),
  }
  return Object.create(runner, { connect: { value: async () => direct } })
}

/** Sends all SQL on a runner's connection through a guard, until the result is called. */
export async function guardRunner(runner: QueryRunner, guard: Guard): Promise<() => void> {
  const client = (await runner.connect()) as Client
  const direct = { query: client.query.bind(client) }
  const { release, changeColumn } = runner
  const { columns } = guard.state
  let phase: 'running' | 'dismissed' | 'detached' = 'running'
  const detach = (): void => {
    phase = 'detached'
    for (const restore of overrides) restore()
  }
  // A transaction of the caller's outlasts the run, and must not commit a placeholder.
  const isActive = (): boolean => {
    if (phase === 'dismissed' && !guard.inTransaction) detach()
    return phase !== 'detached'
  }
  const query = (given: ClientQuery, ...rest: unknown[]): unknown =>
    isActive()
      ? queryThrough(guard, direct, given, ...rest)
      : Reflect.apply(client.query, client, [given, ...rest])

  viewsOf(guard.run.dataSource).guarded.set(runner, { guard, isActive })
  const overrides = [
    override(client, { query: query as Client['query'] }),
    override(runner, {
      release() {
        detach()
        return release.call(runner)
      },
      // With a new name as well as a new type, nothing in the SQL ties the dropped column to the added one.
      async changeColumn(table, from, to) {
        columns.changingTo = {
          name: truncated(to.name),
          type: guard.run.dataSource.driver.createFullType(to),
        }
        await changeColumn.call(runner, table, from, to).finally(() => (columns.changingTo = undefined))
      },
    }),
  ]
  return () => {
    if (phase === 'running') phase = 'dismissed'
    isActive()
  }
}
