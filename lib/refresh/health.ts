import type { Client } from 'pg'
import { loneReader, plainReader, type Reader } from '../postgres/catalog/reader'
import { withClient } from '../postgres/session/connection'
import { withSavepoint } from '../postgres/session/savepoint'
import { sessionFailure } from '../postgres/session/server-errors'
import type { Scope } from '../sync/operation/scope'
import { readFreshness } from './freshness'
import type { ViewHealth } from './results'

/** A read that fails must not take the caller's transaction with it. */
function readerOn(client: Client, { nested }: Scope): Reader {
  return nested ? (query) => withSavepoint(client, () => plainReader(client)(query)) : loneReader(client)
}

export async function viewHealth(scope: Scope): Promise<ViewHealth[]> {
  const { dataSource, runner, shared } = scope
  const { now, lacks, views } = await withClient(dataSource, runner, (client) =>
    readFreshness(readerOn(client, scope), dataSource, shared.declared),
  ).catch((error: unknown) => Promise.reject(sessionFailure('reading how old the views are', error)))
  return views.map(
    ({ view: { target, schema, name, maxLag }, dataTime, refreshedAt, durationMs, failures }) => {
      const lagMs = dataTime === null ? null : Math.max(0, now - dataTime)
      return {
        view: target,
        schema,
        name,
        lagMs,
        maxLagMs: maxLag ?? null,
        overdue: maxLag !== undefined && (lagMs ?? Infinity) > maxLag,
        lastRefresh: refreshedAt === null ? null : new Date(refreshedAt),
        lastDurationMs: durationMs,
        failures: failures?.count ?? (lacks === 'column' ? null : 0),
        lastError: failures?.message ?? null,
      }
    },
  )
}
