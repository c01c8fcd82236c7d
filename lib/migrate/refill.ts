import { runSteps } from '../apply/run-steps'
import { readRelations } from '../catalog/obstacles'
import { type LiveView, readViewsFrom } from '../catalog/views'
import { sourcesFirst } from '../graph'
import type { Step } from '../plan/step'
import { bareSubject } from '../plan/subject'
import type { Run } from './run'

/** Fills these materialized views again, if they are still there, with what the migration has written since. */
export async function refillViews(run: Run, oids: readonly string[]): Promise<void> {
  if (oids.length === 0) return
  await run.session(async (session) => {
    const above = await readViewsFrom(session.read, await readRelations(session.read, oids))
    const views = sourcesFirst(above, ({ reads }) => reads).filter(
      ({ oid, populated }) => populated && oids.includes(oid),
    )
    const refresh = (view: LiveView): Step => ({
      subject: bareSubject(view, session.declared.get(view.key)),
      sql: `REFRESH MATERIALIZED VIEW ${view.key}`,
      doing: 'filling',
    })
    await runSteps(session, views.map(refresh))
  })
}
