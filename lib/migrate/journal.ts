import type { QueryResult } from 'pg'

const MAX_QUERIES = 10_000
const MAX_ROWS = 1000

export interface Entry {
  readonly sql: string
  readonly parameters?: unknown[]
  /** What the migration's code was told. */
  readonly outcome: string
}

/** Nothing for a result that is too large to keep. */
export function outcomeOf(result: unknown): string | undefined {
  const results = [result].flat() as QueryResult[]
  if (results.some(({ rows }) => rows.length > MAX_ROWS)) return undefined
  const plain = (_key: string, value: unknown): unknown => (typeof value === 'bigint' ? String(value) : value)
  return JSON.stringify(
    results.map(({ rowCount, rows }) => [rowCount, rows]),
    plain,
  )
}

/**
 * The queries of the open transaction, with their results. If it has to be rolled back to get its
 * locks in another order, they can be sent again without running the migration's code twice.
 */
export class Journal {
  /** Absent when the transaction cannot be repeated. */
  entries?: Entry[]

  open(): void {
    this.entries = []
  }

  record(sql: string, parameters: unknown[] | undefined, result: unknown): void {
    const outcome = this.entries && this.entries.length < MAX_QUERIES ? outcomeOf(result) : undefined
    if (outcome === undefined) this.close()
    else this.entries!.push({ sql, parameters, outcome })
  }

  close(): void {
    this.entries = undefined
  }
}
