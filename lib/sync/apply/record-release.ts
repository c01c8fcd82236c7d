import { createHash } from 'node:crypto'
import { listedMigrations, tryHistory } from '../history'
import type { ViewSession } from '../operation/view-session'
import { touches } from '../plan/change'
import type { ViewNode } from '../plan/view-node'
import { writeOptionalColumn } from './optional-columns'
import type { Plan } from './prepare-plan'

function digestOfDeclaration({ declared, query }: ViewNode): string {
  const { materialized, options, indexes, grants, tablespace } = declared!
  const facts = JSON.stringify([query!.sql, materialized, options, indexes, [...grants], tablespace])
  return createHash('sha256').update(facts).digest('hex').slice(0, 24)
}

/**
 * Notes the data source's last migration with the views that a plan has changed, so that an older release can tell.
 * A new declaration counts even if the view agreed with it already, since a migration may have seen to that.
 */
export async function recordRelease(
  session: ViewSession,
  { changes, current: { records } }: Plan,
): Promise<void> {
  const listed = listedMigrations(session.dataSource)
  const due = changes.flatMap((change) => {
    const [{ node }, before] = [change, records.get(change.key)?.details]
    if (!node.query || (listed.length === 0 && !before?.migration)) return []
    const declaration = digestOfDeclaration(node)
    // A view that only gets its rows is as it was.
    const isChanged = touches({ ...change, fill: false }) || declaration !== before?.declaration
    return isChanged ? { node, details: { ...before, declaration } } : []
  })
  if (due.length === 0) return
  const migration = (await tryHistory(session))?.last ?? listed.at(-1)
  const values = new Map(due.map(({ node, details }) => [node, { ...details, migration }]))
  await writeOptionalColumn(session, 'details', values, records)
}
