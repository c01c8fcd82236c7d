import { isDeepStrictEqual } from 'node:util'
import { type Access, type Essentials, readEssentials } from '../catalog/access'
import { type PgViewsError, throwTogether } from '../errors'
import { wouldLose } from '../plan/losses'
import { restoreAccess } from '../plan/statements'
import type { Subject } from '../plan/subject'
import { runSteps } from './run-steps'
import type { Session } from './session'

function sameAccess(one: Access, other: Access): boolean {
  const listed = ({ owner, grants }: Access): unknown[] => {
    const privileges = new Map<string, boolean>()
    for (const { column, grantee, grantor, privilege, grantable } of grants) {
      const key = JSON.stringify([column, grantee, grantor, privilege])
      privileges.set(key, grantable || privileges.get(key) === true)
    }
    return [owner, privileges]
  }
  return isDeepStrictEqual(listed(one), listed(other))
}

/** PostgreSQL prints JOIN USING, IS DISTINCT FROM and NULLIF without their operator, and looks for one along the search path. */
function changedMeaning(subject: Subject, before: Essentials, after: Essentials): PgViewsError[] {
  if (subject.query || !isDeepStrictEqual(before.columnTypes, after.columnTypes)) return []
  const [had = [], has = []] = [before.equalities, after.equalities]
  const [lost, gained] = [
    had.find((operator) => !has.includes(operator)),
    has.find((operator) => !had.includes(operator)),
  ]
  if (!lost && !gained) return []
  const why = `under this search_path it would compare ${lost ? `without the operator ${lost}` : `with the operator ${gained}`}`
  return [
    wouldLose(
      subject,
      'the meaning of its query',
      why,
      undefined,
      'Connect with the search_path that the view was made under.',
    ),
  ]
}

/**
 * Checks that views that were made again have exactly the access that they had, and that their queries mean the same.
 * An event trigger may have granted more on them; that is revoked.
 */
export async function verifyViews(
  session: Session,
  expected: ReadonlyMap<Subject, Essentials>,
): Promise<void> {
  const found = await readEssentials(session.read, [...expected.keys()])
  throwTogether(
    [...expected].flatMap(([subject, before]) => changedMeaning(subject, before, found.get(subject.key)!)),
  )

  const differing = [...expected].filter(([{ key }, before]) => !sameAccess(before, found.get(key)!))
  if (differing.length === 0) return
  const repairs = differing.flatMap(([subject, before]) => {
    const grantees = found.get(subject.key)!.grants.map(({ grantee }) => grantee)
    return restoreAccess(`TABLE ${subject.key}`, before, session.environment, grantees).map(
      ({ what, sql }) => ({ subject, sql, restores: what }),
    )
  })
  await runSteps(session, repairs)
  const repaired = await readEssentials(
    session.read,
    differing.map(([subject]) => subject),
  )
  throwTogether(
    differing.flatMap(([subject, before]) =>
      sameAccess(before, repaired.get(subject.key)!)
        ? []
        : wouldLose(
            subject,
            'its exact owner and grants',
            'something, such as an event trigger, keeps changing them',
          ),
    ),
  )
}
