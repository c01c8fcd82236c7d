import type { Snapshot } from '../postgres/catalog/snapshots'
import { identifier, namesOf } from '../postgres/sql/name'
import type { IndexParts } from './indexes'

/** What this database has on a view and its class does not declare, so that a new database would lack it. */
export function omissionsOf(view: Snapshot, declaredIndexes: readonly IndexParts[]): string[] {
  const { attachments, grants, owner, indexes, options, materialized, accessMethod } = view
  const grantees = new Set(grants.flatMap(({ grantee }) => (grantee === owner ? [] : (grantee ?? 'PUBLIC'))))
  const isComment = (what: string): boolean => what.startsWith('the comment on')
  return [
    ...attachments.flatMap(({ what }) => (isComment(what) ? [] : what)),
    ...(attachments.some(({ what }) => isComment(what) && !/^the comment on (MATERIALIZED )?VIEW/.test(what))
      ? ['the comments on its columns or other parts']
      : []),
    ...namesOf(indexes).flatMap((name) =>
      namesOf(declaredIndexes).includes(name) ? [] : `the index ${identifier(name)}`,
    ),
    ...(materialized ? options.map((option) => `the parameter ${option}`) : []),
    ...(accessMethod && accessMethod !== 'heap' ? [`the access method ${accessMethod}`] : []),
    ...(grantees.size > 0 ? [`the grants to ${[...grantees].join(', ')}`] : []),
  ]
}
