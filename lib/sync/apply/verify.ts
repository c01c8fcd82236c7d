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
import { wouldLose } from '../plan/losses'
import { restoreAccess, type Securable } from '../plan/statements'
import type { ViewNode } from '../plan/view-node'

interface Expectation {
  readonly node: ViewNode
  readonly object: Securable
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

/** PostgreSQL prints JOIN USING, IS DISTINCT FROM and NULLIF without their operator, and looks for one along the search path. */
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

function expectationsOf(node: ViewNode, view: Snapshot): Expectation[] {
  const functions = (view.routines ?? []).flatMap((routine) => (routine.kind === 'POLICY' ? [] : routine))
  return [
    { node, object: `TABLE ${node.key}`, what: 'it', access: view },
    ...functions.map((access): Expectation => ({
      node,
      object: `ROUTINE ${access.signature}`,
      what: access.what,
      access,
    })),
  ]
}

/**
 * Checks that views that were made again, and their functions, have exactly the access that they had, and that their
 * queries mean the same. An event trigger may have granted more on them; that is revoked.
 */
export async function verifyViews(
  session: ViewSession,
  before: ReadonlyMap<ViewNode, Snapshot>,
): Promise<void> {
  const expectations = [...before].flatMap(([node, view]) => expectationsOf(node, view))
  const signatures = expectations.flatMap(({ access }) =>
    'signature' in access ? String(access.signature) : [],
  )
  const findUnmet = async (): Promise<[Expectation, Access][]> => {
    const views = await readInvariants(session.read, [...before.keys()])
    throwTogether([...before].flatMap(([node, view]) => changedMeaning(node, view, views.get(node.key)!)))
    const found = new Map<string, Access>([
      ...[...views].map(([key, access]) => [`TABLE ${key}`, access] as const),
      ...(await readFunctionAccess(session.read, signatures)).map(
        (access) => [`ROUTINE ${access.signature}`, access] as const,
      ),
    ])
    return expectations.flatMap((one) =>
      sameAccess(one.access, found.get(one.object)!) ? [] : [[one, found.get(one.object)!]],
    )
  }

  const repairs = (await findUnmet()).flatMap(([{ node, object, access }, { grants }]) =>
    restoreAccess(
      object,
      access,
      session.environment,
      grants.map(({ grantee }) => grantee),
    ).map(({ what, sql }) => ({ node, sql, restores: what })),
  )
  if (repairs.length === 0) return
  await runSteps(session, repairs)
  const why = 'something, such as an event trigger, keeps changing them'
  throwTogether(
    (await findUnmet()).map(([{ node, what }]) =>
      wouldLose(node, `the exact owner and grants of ${what}`, why),
    ),
  )
}

/** PostgreSQL only warns of a GRANT or a REVOKE that has no effect. */
export async function verifyGrants(session: ViewSession, views: readonly PlacedView[]): Promise<void> {
  const { differing } = await compareGrants(session, views)
  throwTogether(
    differing.map((view) =>
      viewError(
        'PERMISSION_DENIED',
        view,
        'did not get exactly its declared grants',
        'Check for an event trigger that changes them, and sync as its owner.',
      ),
    ),
  )
}
