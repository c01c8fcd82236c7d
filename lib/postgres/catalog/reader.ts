import { randomBytes } from 'node:crypto'
import type { Client, DatabaseError, QueryResult } from 'pg'
import { PgViewsError } from '../../errors/error'
import { byKey, type Name } from '../sql/name'
import { setLocally } from '../sql/settings'
import { jsonList, keyOfName, oidsOf, RELATIONS } from './fragments'

/** Runs a query and gives its rows. `isTorn` spots a row whose relation was dropped as it was read. */
export type Reader = <Row>(query: string, isTorn?: (row: Row) => boolean) => Promise<Row[]>

const MAX_READS = 10
const UNDOING = ['ROLLBACK TO pgviews_read', 'RELEASE pgviews_read']
const UNDO = UNDOING.join('; ')
const INTERNAL_ERROR = 'XX000'

/** Under these, the values that PostgreSQL prints mean the same in any session that reads them back. */
const EXACT_VALUES = { extra_float_digits: '3', DateStyle: 'ISO', IntervalStyle: 'postgres', jit: 'off' }

/** With these too, the names that it prints mean the same in any session. */
const PRINTING = setLocally({ search_path: '', quote_all_identifiers: 'off', ...EXACT_VALUES })

/** Rows travel as JSON text, so that an application's own type parsers have no say. */
export function asJson(query: string): string {
  return `SELECT coalesce(json_agg(found), '[]')::text AS rows FROM (${query}) found`
}

/** Reads as the session would. It needs no transaction. */
export function plainReader(client: Client): Reader {
  return async (query) => JSON.parse((await client.query({ text: asJson(query) })).rows[0].rows)
}

/** Reads outside a transaction, with no JIT compilation. The driver gives up after `timeout` milliseconds. */
export function loneReader(client: Client, timeout?: number): Reader {
  return async (query) => {
    const request = { text: `${setLocally({ jit: 'off' })}; ${asJson(query)}`, query_timeout: timeout }
    return JSON.parse(((await client.query(request)) as unknown as QueryResult[])[1]!.rows[0].rows)
  }
}

/** Reads as the session would, but without the JIT compilation that a large catalog query gets. It needs a transaction. */
export function quickReader(client: Client): Reader {
  return catalogReader(client, { printing: setLocally({ jit: 'off' }) })
}

/** Sends the queries that it is given in the same tick as one. They succeed or fail together. */
export function jointReader(read: Reader): Reader {
  let joint: { readonly queries: string[]; readonly rows: Promise<unknown[][]> } | undefined
  const send = async (): Promise<unknown[][]> => {
    const columns = joint!.queries.map((query, position) => `${jsonList(query)} AS rows${position}`)
    joint = undefined
    return Object.values((await read<Record<string, unknown[]>>(`SELECT ${columns.join(', ')}`))[0]!)
  }
  return async <Row>(query: string) => {
    joint ??= { queries: [], rows: Promise.resolve().then(send) }
    const position = joint.queries.push(query) - 1
    return (await joint.rows)[position] as Row[]
  }
}

/** The statements of one read by `catalogReader`, for a caller that sends them among its own. */
export function catalogRead(query: string, statement = asJson(query), printing = PRINTING): string[] {
  return ['SAVEPOINT pgviews_read', printing, statement, ...UNDOING]
}

export function rowsOfCatalogRead<Row>(results: readonly QueryResult[]): Row[] {
  return JSON.parse(results[2]!.rows[0].rows)
}

/**
 * Reads with an empty search path, so that PostgreSQL qualifies every name that it prints, and lets go
 * of the locks that printing a definition takes. It needs a transaction.
 *
 * If a swap commits while it waits for one of those locks, the OID that it found is gone, and
 * PostgreSQL gives NULL or an internal error. Then it reads again.
 */
export function catalogReader(
  client: Client,
  {
    statementFor = asJson,
    printing = PRINTING,
  }: { statementFor?: (query: string) => string | Promise<string>; printing?: string } = {},
): Reader {
  return async <Row>(query: string, isTorn?: (row: Row) => boolean) => {
    const text = catalogRead(query, await statementFor(query), printing).join('; ')
    for (let reads = 1; reads <= MAX_READS; reads++) {
      try {
        const results = (await client.query({ text })) as unknown as QueryResult[]
        const rows = rowsOfCatalogRead<Row>(results)
        if (!isTorn || !rows.some(isTorn)) return rows
      } catch (error) {
        if ((error as DatabaseError).code !== INTERNAL_ERROR || reads === MAX_READS) throw error
        await client.query({ text: UNDO })
      }
    }
    throw new PgViewsError('DATABASE_ERROR', {
      problem: 'A view was replaced each time that it was read.',
      nextStep: 'Try again, in a new transaction.',
    })
  }
}

/** A catalog reader that leaves the search path as it is, so that names are printed as a person would write them. */
export function unqualifiedReader(client: Client): Reader {
  return catalogReader(client, { printing: setLocally(EXACT_VALUES) })
}

/**
 * Gives `work` a catalog reader that plans each query only once. Planning is most of a catalog read, so a read that is
 * made before taking a lock is quick to repeat under it.
 */
export async function withPreparedReads<T>(client: Client, work: (read: Reader) => Promise<T>): Promise<T> {
  const names = new Map<string, string>()
  const prepare = async (query: string): Promise<string> => {
    if (!names.has(query)) {
      const name = `pgviews_${randomBytes(8).toString('hex')}`
      await client.query({
        text: `SAVEPOINT pgviews_read; ${PRINTING}; PREPARE ${name} AS ${asJson(query)}; ${UNDO}`,
      })
      names.set(query, name)
    }
    return `EXECUTE ${names.get(query)}`
  }
  try {
    return await work(catalogReader(client, { statementFor: prepare }))
  } finally {
    // Prepared statements outlive a transaction. DEALLOCATE fails only where the transaction has failed already.
    const text = [...names.values()].map((name) => `DEALLOCATE ${name}`).join('; ')
    if (text) await client.query({ text }).catch(() => {})
  }
}

/** Reads `columns`, which is SQL given `RELATIONS` and a FROM item `beside` them, for those of these relations that exist. The rows are by key. */
export async function readAbout<Row extends { readonly key: string }>(
  read: Reader,
  relations: readonly Name[],
  columns: string,
  { beside, isTorn }: { beside?: string; isTorn?: (row: Row) => boolean } = {},
): Promise<Map<string, Row>> {
  if (relations.length === 0) return new Map()
  const query = `SELECT ${keyOfName('n.nspname', 'c.relname')} AS key, ${columns}
    FROM (${oidsOf(relations)}) wanted JOIN (${RELATIONS}) ON c.oid = wanted.oid${beside ? ` LEFT JOIN LATERAL ${beside} ON true` : ''}`
  return byKey(await read(query, isTorn))
}
