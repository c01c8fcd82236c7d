import type { Environment } from '../catalog/environment'
import type { Occupant } from '../catalog/names'
import type { Snapshot } from '../catalog/snapshots'
import { PgViewsError } from '../errors/error'
import { byKey, named } from '../sql/name'
import { type Change, isMadeAnew, losesOid } from './change'
import { labelOf, nameTaken, type Subject, titleOf } from './view-node'

export function wouldLose(
  subject: Subject,
  what: string,
  why: string,
  cause?: unknown,
  nextStep?: string,
): PgViewsError {
  const stored = subject.down && subject.declared && !subject.live
  return new PgViewsError('WOULD_LOSE_OBJECT', {
    view: labelOf(subject),
    problem: `${titleOf(subject)}: ${what} would be lost, because ${why}.`,
    nextStep:
      nextStep ??
      `Change or drop it yourself first${stored ? '; if an earlier migration left the view down, clear the view' : ''}.`,
    cause,
  })
}

function ownership({ subject, action }: Change): PgViewsError[] {
  const { live, query } = subject
  if (!live || live.mayAct || action === 'keep') return []
  const why = `it belongs to the role ${live.owner}, which this role may not act for`
  if (action === 'recreate' || (action === 'replace' && !query)) return [wouldLose(subject, 'the view', why)]
  const problem = `${titleOf(subject)} cannot be changed: ${why}.`
  return [
    new PgViewsError('PERMISSION_DENIED', {
      view: labelOf(subject),
      problem,
      nextStep: 'Connect as a member of it.',
    }),
  ]
}

/** Whether a dependent is a function or a policy that this role can point at the view's successor. */
export function canCarry({ routines = [] }: Snapshot, oid: string | null | undefined): boolean {
  return routines.some((routine) => routine.oid === oid && routine.mayAct)
}

/** What PostgreSQL would only drop by CASCADE, and this package does not bring back. */
function dependents(change: Change, changes: ReadonlyMap<string, Change>): PgViewsError[] {
  if (!losesOid(change)) return []
  return (change.previous?.dependents ?? []).flatMap(({ what, host, routine }) => {
    if (change.action === 'recreate' && canCarry(change.previous!, routine)) return []
    const other = host === null ? undefined : changes.get(host)
    const stillReads =
      change.action === 'drop' && other?.action !== 'drop' && other?.subject.reads.includes(change.key)
    if (other && other.action !== 'keep' && !stillReads) return []
    const verb = change.action === 'drop' ? 'dropped' : 'recreated'
    return wouldLose(
      change.subject,
      other ? `the view ${titleOf(other.subject)}` : what,
      `it depends on this view, which is to be ${verb}`,
    )
  })
}

function misfits(change: Change): PgViewsError[] {
  const { subject, previous, columns, options } = change
  if (!previous || !isMadeAnew(change)) return []
  const onColumns = [
    ...previous.grants.map(({ column, privilege, grantee }) => ({
      column,
      what: `the ${privilege} grant to ${grantee ?? 'PUBLIC'}`,
    })),
    ...previous.attachments,
  ]
  const viewOptions = subject.materialized && !previous.materialized ? Object.keys(options) : []
  return [
    ...onColumns
      .filter(({ column }) => column !== null && columns && !columns.includes(column))
      .map(({ column, what }) => wouldLose(subject, what, `its column "${column}" is gone`)),
    ...viewOptions.map((option) =>
      wouldLose(
        subject,
        `the option ${option}`,
        'a materialized view cannot have it (declare it false to give it up)',
      ),
    ),
  ]
}

function indexNames(
  { subject, indexes }: Change,
  changes: ReadonlyMap<string, Change>,
  occupants: ReadonlyMap<string, Occupant>,
): PgViewsError[] {
  return indexes.added.flatMap(({ name }) => {
    if (indexes.kept.some((index) => index.name === name))
      return nameTaken(subject, name, 'a hand-made index on it')
    const occupant = occupants.get(named(subject.schema, name).key)
    const holder = occupant?.indexOf ? changes.get(occupant.indexOf) : undefined
    const freed = holder?.action === 'drop' || holder?.indexes.dropped.some((index) => index.name === name)
    return occupant && !freed ? nameTaken(subject, name, occupant.description) : []
  })
}

/** The reasons not to go ahead that the catalogs alone can tell. */
export function lossesIn(
  changes: readonly Change[],
  occupants: ReadonlyMap<string, Occupant>,
): PgViewsError[] {
  const index = byKey(changes)
  return changes.flatMap((change) => [
    ...ownership(change),
    ...dependents(change, index),
    ...misfits(change),
    ...indexNames(change, index, occupants),
  ])
}

/** A transaction that keeps its snapshot would bring back a view's grants and indexes as they were then. */
export function unseenIn(changes: readonly Change[], { keepsSnapshot }: Environment): PgViewsError[] {
  const first = keepsSnapshot && changes.find(({ action }) => action === 'recreate')
  if (!first) return []
  const why = 'a REPEATABLE READ or SERIALIZABLE transaction cannot see it'
  const nextStep = 'Call pgViews(dataSource), or use a READ COMMITTED transaction.'
  return [wouldLose(first.subject, 'any change to it since the transaction began', why, undefined, nextStep)]
}
