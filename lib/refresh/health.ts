import type { Scope } from '../sync/operation/scope'
import { readFreshness } from './freshness'
import type { ViewHealth } from './results'

export async function viewHealth(scope: Scope): Promise<ViewHealth[]> {
  const { now, lacks, views } = await readFreshness(scope, scope.shared.declared)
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
