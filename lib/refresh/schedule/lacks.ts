// What keeps a schedule from its work, each with its cure.
import { titleOf } from '../../declare/view-errors'
import { display, identifier } from '../../postgres/sql/name'
import { addColumn } from '../../sync/apply/optional-columns'
import { type Freshness, scheduleGrant, type ViewFreshness } from '../freshness'

const UNNOTED = 'Until then, each instance refreshes by itself, and health() calls the views overdue.'

function viewLack({ view, exists, foreignOwner: owner, failures }: ViewFreshness, user: string): string | [] {
  if (view.maxLag === undefined && !failures) return []
  if (!exists)
    return `${titleOf(view)} is not in the database. It is kept fresh once a sync or a migration has created it.`
  if (!owner) return []
  const cure = owner.isSuperuser
    ? `ALTER TABLE ${view.key} OWNER TO ${identifier(user)}`
    : `GRANT ${identifier(owner.name)} TO ${identifier(user)}`
  return `The role ${user} may not refresh ${titleOf(view)}. Connect as its owner ${owner.name}, or run: ${cure}`
}

function tableLack({ table, user, lacks }: Freshness, isUnrecorded: boolean): string[] {
  if (lacks === 'column')
    return [
      `${display(table)} lacks the column details. ${UNNOTED} Run as its owner: ${addColumn(table, 'details')}`,
    ]
  if (lacks !== 'right' && !isUnrecorded) return []
  const cure =
    lacks === 'right'
      ? 'Run'
      : 'Refresh each view once as the role that deploys, let any policy on that table admit this role, and run'
  return [
    `The role ${user} cannot note refreshes in ${display(table)}. ${UNNOTED} ${cure}: ${scheduleGrant(table, user)}`,
  ]
}

/** `isUnrecorded` says that a refresh has left its view's record as it was. */
export function lacksIn(freshness: Freshness, isUnrecorded: boolean): string[] {
  const { views, user } = freshness
  if (views.every(({ view }) => view.maxLag === undefined))
    return ['No view has a maxLag, so there is nothing to keep fresh.']
  return [...views.flatMap((view) => viewLack(view, user)), ...tableLack(freshness, isUnrecorded)]
}
