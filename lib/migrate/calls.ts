// One call of `client.query`, and the statements in its text.
import type { Client } from 'pg'
import { type Statement, statementsIn } from '../postgres/sql/statement'

/** One call of `client.query`. */
export interface Call {
  readonly parameters?: readonly unknown[]
  /** Sends this text in the way that the call asked for. */
  send(sql: string): Promise<unknown>
}

/** A call that sends the whole text in place of its one statement, comments too, so that an error's position fits. */
export function whole(text: string, statement: Statement, { parameters, send }: Call): Call {
  return { parameters, send: (sql) => send(sql === statement.sql ? text : sql) }
}

interface Handlers {
  /** Whether a statement can be sent with its neighbours, unwatched. */
  canBatch(statement: Statement): Promise<boolean>
  send(sql: string): Promise<unknown>
  execute(statement: Statement): Promise<unknown>
}

/** Whether a text can be split into statements. With `standard_conforming_strings` off, `\'` does not end a string. */
export async function canBeSplit(client: Client, text: string): Promise<boolean> {
  if (!text.includes("\\'")) return true
  const { rows } = await client.query({ text: 'SHOW standard_conforming_strings', rowMode: 'array' })
  return String(rows[0]![0]) !== 'off'
}

/** Runs the statements of one query in turn, and gives their results as `pg` would. */
export async function inBatches(text: string, { canBatch, send, execute }: Handlers): Promise<unknown> {
  const results: unknown[] = []
  let batch: { from: number; to: number } | undefined
  const flush = async (): Promise<void> => {
    if (batch) results.push(await send(text.slice(batch.from, batch.to)))
    batch = undefined
  }
  for await (const statement of statementsIn(text)) {
    if (await canBatch(statement)) {
      batch = { from: batch?.from ?? statement.start, to: statement.start + statement.sql.length }
    } else {
      await flush()
      results.push(await execute(statement))
    }
  }
  await flush()
  return results.length > 1 ? results.flat() : (results[0] ?? send(text))
}
