import { createHash } from 'node:crypto'
import type { Details } from '../../postgres/catalog/records'
import type { Name } from '../../postgres/sql/name'
import { listedMigrations, tryHistory } from '../history'
import type { ViewSession } from '../operation/view-session'
import { touches, type ViewChange } from '../plan/change'
import type { ViewNode } from '../plan/view-node'
import { type Patch, writeOptionalColumn } from './optional-columns'
import type { Plan } from './prepare-plan'

function digestOfDeclaration({ declared, query }: ViewNode): string {
  const { materialized, options, indexes, grants, tablespace, comment } = declared!
  const always = [query!.sql, materialized, options, indexes, [...grants], tablespace]
  const facts = JSON.stringify(comment === undefined ? always : [...always, comment])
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
  const compared = changes.filter(({ node }) => node.query)
  const isChanged = (change: ViewChange): boolean => {
    const { managed, details } = records.get(change.key) ?? {}
    const isRedeclared = details?.declaration && details.declaration !== digestOfDeclaration(change.node)
    // A view that only gets its rows is as it was.
    return !managed || touches({ ...change, fill: false }) || Boolean(isRedeclared)
  }
  const changed = new Set(compared.filter(isChanged))
  const history = changed.size > 0 && listed.length > 0 ? await tryHistory(session) : undefined
  const details = compared.flatMap((change): [Name, Patch<Details>][] => {
    // A data source that lists no migration is of no release.
    if (listed.length === 0) return changed.has(change) ? [[change.node, { migration: null }]] : []
    const migration = changed.has(change) && { migration: history?.last ?? listed.at(-1) }
    return [[change.node, { ...migration, declaration: digestOfDeclaration(change.node) }]]
  })
  await writeOptionalColumn(session, 'details', new Map(details), records)
}
