// Goes between TypeORM and `pg`, so that TypeORM logs a statement and tells subscribers of it once, however it is sent.
import type { Client } from 'pg'
import type { Call } from '../migrate/calls'

/** The forms in which `pg` takes a query. */
export type ClientQuery =
  | string
  | { text?: string; values?: unknown[]; cursor?: { text?: string }; submit?: unknown; callback?: unknown }
type Callback = (error: unknown, result?: unknown) => void

/** What takes the place of `client.query`. */
export interface Interceptor {
  query(sql: string, call: Call): Promise<unknown>
  /** For a cursor or a `COPY`, which reports its own end. */
  stream(sql: string, start: () => void): void
}

/** Hands one call of `client.query` to an interceptor, which sends it on through `direct`. */
export function queryThrough(
  interceptor: Interceptor,
  direct: Pick<Client, 'query'>,
  given: ClientQuery,
  ...rest: unknown[]
): unknown {
  const send = direct.query as (...args: unknown[]) => Promise<unknown>
  const config = typeof given === 'string' ? { text: given } : given
  const sql = config?.text ?? config?.cursor?.text
  if (typeof sql !== 'string') return send(given, ...rest)
  if (config.submit) {
    interceptor.stream(sql, () => void send(given, ...rest))
    return given
  }
  const callback = [...rest, config.callback].find(
    (argument): argument is Callback => typeof argument === 'function',
  )
  const parameters = Array.isArray(rest[0]) ? (rest[0] as unknown[]) : config.values
  const result = interceptor.query(sql, {
    parameters,
    send: (text) => send(given === sql ? text : { ...config, text, callback: undefined }, parameters),
  })
  return callback ? void result.then((value) => callback(null, value), callback) : result
}
