import type { Grant } from '../../postgres/catalog/access'
import type { Snapshot } from '../../postgres/catalog/snapshots'

/** What hangs on a view besides its grants: indexes, and attachments such as triggers and comments. */
export type Fittings = Pick<Snapshot, 'indexes' | 'attachments'>

/** The fittings that `view` has none of the same name for. */
export function fittingsMissingFrom(view: Fittings, { indexes, attachments }: Fittings): Fittings {
  return {
    indexes: indexes.filter(({ name }) => !view.indexes.some((index) => index.name === name)),
    attachments: attachments.filter(({ what }) => !view.attachments.some((other) => other.what === what)),
  }
}

/** The fittings of both. Where two have one name, the first wins. */
export function mergeFittings(first: Fittings, second: Fittings): Fittings {
  const { indexes, attachments } = fittingsMissingFrom(first, second)
  return { indexes: [...first.indexes, ...indexes], attachments: [...first.attachments, ...attachments] }
}

/**
 * A view that was created while it was down gets what either of the two had. If a migration dropped
 * it by name and created it anew, that migration says what hangs on it, and only access is added.
 */
export function mergeSnapshots(live: Snapshot, earlier: Snapshot): Snapshot {
  if (earlier.standIn) {
    const { definition, equalities, columnTypes, columnUses, options, tablespace, accessMethod } = earlier
    const toBuild = { definition, equalities, columnTypes, columnUses, options, tablespace, accessMethod }
    const operatorSchemas = [...(live.operatorSchemas ?? []), ...(earlier.operatorSchemas ?? [])]
    return { ...live, ...toBuild, operatorSchemas, ...mergeFittings(earlier, live) }
  }
  const hasColumn = ({ column }: Grant): boolean =>
    column === null || live.columns.some(({ name }) => name === column)
  const down = earlier.droppedByName
    ? { ...earlier, indexes: [], attachments: [], grants: earlier.grants.filter(hasColumn) }
    : earlier
  const granted = live.grants
    .filter(({ grantee }) => grantee !== live.owner)
    .map((grant) => (grant.grantor === live.owner ? { ...grant, grantor: down.owner } : grant))
  return {
    ...live,
    owner: down.owner,
    hasAcl: live.hasAcl || down.hasAcl,
    grants: [...down.grants, ...granted],
    options: live.materialized === down.materialized ? [...down.options, ...live.options] : live.options,
    ...mergeFittings(live, down),
  }
}
