import { isDeepStrictEqual } from 'node:util'
import type { PlacedView } from '../../declare/declared-view'
import { viewError } from '../../declare/view-errors'
import { type PgViewsError, throwTogether } from '../../errors/error'
import { type Access, readInvariants, type ViewInvariants } from '../../postgres/catalog/access'
import { readFunctionAccess } from '../../postgres/catalog/dependents'
import type { Snapshot } from '../../postgres/catalog/snapshots'
import { compareGrants } from '../compare/grants'
import { runSteps } from '../operation/run-steps'
import type { ViewSession } from '../operation/view-session'
import { restoreAccess } from '../plan/statements'
import { type ViewNode, wouldLose } from '../plan/view-node'

/** The access that a view has to have, or with `signature`, one of the functions that were made anew with it. */
interface ExpectedAccess {
  readonly node: ViewNode
  readonly signature?: string
  readonly what: string
  readonly access: Access
}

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

/** Refuses a view that uses another `=` now. JOIN USING, IS DISTINCT FROM and NULLIF look for theirs on the search path. */
function changedMeaning(node: ViewNode, before: ViewInvariants, after: ViewInvariants): PgViewsError[] {
  if (node.query || !isDeepStrictEqual(before.columnTypes, after.columnTypes)) return []
  const [had = [], has = []] = [before.equalities, after.equalities]
  const lost = had.find((operator) => !has.includes(operator))
  const gained = has.find((operator) => !had.includes(operator))
  if (!lost && !gained) return []
  const why = `under this search_path it would compare ${lost ? `without the operator ${lost}` : `with the operator ${gained}`}`
  const nextStep = 'Connect with the search_path that the view was made under, or make it again by hand.'
  return [wouldLose(node, 'the meaning of its query', why, { nextStep })]
}

function expectedAccess(node: ViewNode, view: Snapshot): ExpectedAccess[] {
  const functions = (view.routines ?? []).flatMap((access) =>
    access.kind === 'POLICY' ? [] : { node, signature: access.signature, what: access.what, access },
  )
  return [{ node, what: 'it', access: view }, ...functions]
}

/**
 * Checks that views that were made again, and their functions, have exactly the access that they had, and that their
 * queries mean the same. An event trigger may have granted more on them; that is revoked.
 */
export async function verifyViews(
  session: ViewSession,
  before: ReadonlyMap<ViewNode, Snapshot>,
): Promise<void> {
  const { read, environment } = session
  const expected = [...before].flatMap(([node, view]) => expectedAccess(node, view))
  const signatures = expected.flatMap(({ signature }) => signature ?? [])
  const findUnmet = async (): Promise<(ExpectedAccess & { found: Access })[]> => {
    const views = await readInvariants(read, [...before.keys()])
    throwTogether([...before].flatMap(([node, view]) => changedMeaning(node, view, views.get(node.key)!)))
    const functions = await readFunctionAccess(read, signatures)
    return expected
      .map((one) => ({
        ...one,
        found: one.signature ? functions.get(one.signature)! : views.get(one.node.key)!,
      }))
      .filter(({ access, found }) => !sameAccess(access, found))
  }

  const repairs = (await findUnmet()).flatMap(({ node, signature, access, found }) => {
    const object = signature ? (`ROUTINE ${signature}` as const) : (`TABLE ${node.key}` as const)
    const grantees = found.grants.map(({ grantee }) => grantee)
    return restoreAccess(object, access, environment, grantees).map((step) => ({ node, ...step }))
  })
  if (repairs.length === 0) return
  await runSteps(session, repairs)
  const why = 'something, such as an event trigger, keeps changing them'
  const unmet = await findUnmet()
  throwTogether(unmet.map(({ node, what }) => wouldLose(node, `the exact owner and grants of ${what}`, why)))
}

/** PostgreSQL only warns of a GRANT or a REVOKE that has no effect, so this checks that the declared grants took. */
export async function verifyGrants(session: ViewSession, views: readonly PlacedView[]): Promise<void> {
  const { differing } = await compareGrants(session, views)
  const problem = 'did not get exactly its declared grants'
  const nextStep = 'Check for an event trigger that changes them, and sync as its owner.'
  throwTogether(differing.map((view) => viewError('PERMISSION_DENIED', view, problem, nextStep)))
}
