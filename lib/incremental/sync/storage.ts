// The incremental side of a sync. Every application imports this file, so it loads the others only when they are needed.
import type { Storage } from '../../sync/storage'

export const incrementalStorage: Storage = {
  async isSettled(session, recorded) {
    const views = [...session.managed.values()].filter(({ incremental }) => incremental)
    const { readSchemasWithParts } = await import('../catalog/captures')
    if (views.length === 0 && (await readSchemasWithParts(session.readPlain)).length === 0) return true
    return (await import('./settled')).areSettled(session, views, recorded)
  },
  load: () => import('./planner'),
  planner: async (...args) => (await import('./planner')).IncrementalPlanner.begin(...args),
  statusOf: async (session, { parts }) =>
    parts ? (await import('./status')).statusOf(session, parts) : undefined,
}
