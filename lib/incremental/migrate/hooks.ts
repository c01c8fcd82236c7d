// The incremental side of a migration. An incremental view in a migration's way becomes an ordinary materialized view.
// Its captures stay unless they are in the way themselves: dropping a trigger closes a table to its readers.
import type { MigrationHooks } from '../../migrate/hooks'
import type { Run } from '../../migrate/run'
import { readPartsNamed } from '../../postgres/catalog/parts'
import { runSteps } from '../../sync/operation/run-steps'
import { readCaptures, readSchemasWithParts, readStaleCaptures } from '../catalog/captures'
import { resetCapture } from '../parts/capture'
import { dropCaptures, dropStrayParts, sweepCaptures } from '../parts/sweep'
import { adapt } from './statements'

export function migrationHooks(run: Run): MigrationHooks {
  return {
    adapt: (statement) => adapt(run, statement),
    async afterDrop() {
      if ((await readSchemasWithParts(run.read)).length === 0) return
      await run.session(async (session) => {
        // DROP VIEW leaves the table of rows, whose indexes keep their names.
        await runSteps(session, dropStrayParts(await readPartsNamed(session.read)))
        // PL/pgSQL keeps a plan that names a dropped type, and would fail each write on a connection that has one.
        const stale = await readStaleCaptures(session.read)
        if (stale.length > 0) await session.execute(stale.map(resetCapture).join(';'))
      })
    },
    async dropObstacles(session, names) {
      const all = await readCaptures(session.read, await readSchemasWithParts(session.read), names)
      const captures = all.filter(({ mayAct }) => mayAct)
      await dropCaptures(session, captures)
      const drops = dropStrayParts(await readPartsNamed(session.read, names))
      await runSteps(session, drops)
      return captures.length + drops.length > 0
    },
    async afterRevert(transactions) {
      if ([...run.managed.values()].some(({ incremental }) => incremental))
        await sweepCaptures(transactions, run.dataSource)
    },
  }
}
