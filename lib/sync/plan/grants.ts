// The `grants` option: each role that a class lists holds exactly those privileges, and other roles keep theirs.
import { isDeepStrictEqual } from 'node:util'
import type { DeclaredView, PlacedView } from '../../declare/declared-view'
import { PRIVILEGES } from '../../declare/options'
import { viewError } from '../../declare/view-errors'
import type { PgViewsError } from '../../errors/error'
import type { Access, Grant } from '../../postgres/catalog/access'
import type { Environment } from '../../postgres/catalog/environment'
import { asRole, inGrantingOrder, privilegeOf, roleName } from './statements'
import { type ViewNode, wouldLose } from './view-node'

const MAINTAIN_SINCE = 170000

/** A listed role, and what it is to hold. `null` is PUBLIC. */
type Wanted = readonly [role: string | null, privileges: readonly string[]]

/** The owner is left out, since it could not refresh or rebuild its view without its privileges. */
function wantedBy({ grants }: DeclaredView, owner: string, { version }: Environment): Wanted[] {
  const all = PRIVILEGES.filter((privilege) => privilege !== 'MAINTAIN' || version >= MAINTAIN_SINCE)
  return [...grants]
    .filter(([role]) => role !== owner)
    .map(([role, privileges]) => [role, privileges.includes('ALL') ? all : privileges])
}

function isWanted({ column, grantable, privilege }: Grant, privileges: readonly string[]): boolean {
  return column === null && !grantable && privileges.includes(privilege)
}

/** The listed roles that hold more or less than the class says. */
export function misgranted(
  view: DeclaredView,
  { owner, grants }: Access,
  environment: Environment,
): Wanted[] {
  return wantedBy(view, owner, environment).filter(([role, privileges]) => {
    const held = grants.filter(({ grantee }) => grantee === role)
    // A grant from a listed role does not count, since that role may be about to lose its grant option.
    const isFirm = ({ grantor }: Grant): boolean => grantor === owner || !view.grants.has(grantor)
    return (
      !held.every((grant) => isWanted(grant, privileges) && isFirm(grant)) ||
      !privileges.every((wanted) => held.some(({ privilege }) => privilege === wanted))
    )
  })
}

export interface GrantPlan {
  /** The names of the roles whose grants change, for people. */
  readonly roles: readonly string[]
  readonly statements: readonly string[]
  readonly faults: readonly PgViewsError[]
}

export const NO_GRANTS: GrantPlan = { roles: [], statements: [], faults: [] }

/** The errors for grants that a listed role has passed on, which PostgreSQL would revoke with its grant option. */
function passedOn(node: ViewNode, { owner, grants }: Access): PgViewsError[] {
  const listed = node.declared!.grants
  return grants
    .filter(({ grantor, grantee }) => grantor !== owner && listed.has(grantor) && !listed.has(grantee))
    .map(({ grantor, grantee, privilege }) => {
      const what = `the ${privilege} grant to ${grantee ?? 'PUBLIC'}`
      const why = `${grantor} passed it on, and the grants option gives that role no grant option`
      return wouldLose(node, what, why, { nextStep: `List ${grantee ?? 'PUBLIC'} in grants too.` })
    })
}

/**
 * What listed roles have from other roles than the owner, and are to lose. Only its grantor can revoke a privilege.
 * It goes with a listed grantor's grant option, unless it is on a column and that option is on the whole view.
 */
function unwantedFromOthers(
  view: DeclaredView,
  wanted: readonly Wanted[],
  { owner, grants }: Access,
): Grant[] {
  const privilegesOf = new Map(wanted)
  const goesWithOption = ({ grantor, privilege, column }: Grant): boolean =>
    grants.some(
      (held) =>
        held.grantable &&
        isDeepStrictEqual([held.grantee, held.privilege, held.column], [grantor, privilege, column]),
    )
  const isUnwanted = (grant: Grant): boolean =>
    view.grants.has(grant.grantor)
      ? !goesWithOption(grant)
      : !isWanted(grant, privilegesOf.get(grant.grantee)!)
  return inGrantingOrder(grants, owner)
    .filter((grant) => grant.grantor !== owner && privilegesOf.has(grant.grantee) && isUnwanted(grant))
    .reverse()
}

function irrevocable(node: ViewNode, { privilege, grantee, grantor, column }: Grant): PgViewsError {
  const problem = `: ${grantor} has granted ${privilege} to ${grantee ?? 'PUBLIC'}, and this role may not act for ${grantor} to revoke that`
  const nextStep = column === null ? `List ${grantor} in grants too, or revoke it` : 'Revoke it'
  return viewError('PERMISSION_DENIED', node, problem, `${nextStep} as that role.`)
}

/** Plans a view's declared grants. `access` is what it has by then; a new view may have some by default privileges. */
export function planGrants(
  node: ViewNode,
  access: Access | undefined,
  foreignRoles: readonly string[],
  environment: Environment,
): GrantPlan {
  const view = node.declared!
  const wanted = access
    ? misgranted(view, access, environment)
    : wantedBy(view, environment.user, environment)
  if (wanted.length === 0) return NO_GRANTS
  const on = `ON TABLE ${node.key}`
  const revoke = (grant: Grant): string =>
    `REVOKE ${privilegeOf(grant)} ${on} FROM ${roleName(grant.grantee)} CASCADE`
  const unwanted = access ? unwantedFromOthers(view, wanted, access) : []
  return {
    roles: wanted.map(([role]) => role ?? 'PUBLIC'),
    statements: [
      ...unwanted.map((grant) => asRole(grant.grantor, revoke(grant), environment)),
      `REVOKE ALL ${on} FROM ${wanted.map(([role]) => roleName(role)).join(', ')} CASCADE`,
      ...wanted.flatMap(([role, privileges]) =>
        privileges.length > 0 ? `GRANT ${privileges.join(', ')} ${on} TO ${roleName(role)}` : [],
      ),
    ],
    faults: [
      ...(access ? passedOn(node, access) : []),
      ...unwanted
        .filter(({ grantor }) => foreignRoles.includes(grantor))
        .map((grant) => irrevocable(node, grant)),
    ],
  }
}

/** The errors for roles that do not exist, and for a privilege that this server does not know. */
export function grantFaults(
  view: PlacedView,
  missingRoles: readonly string[],
  { version }: Environment,
): PgViewsError[] {
  const faults = missingRoles
    .filter((role) => view.grants.has(role))
    .map((role) => {
      const nextStep = 'Correct its name, create the role, or run the migration that does.'
      return [`has grants for the role "${role}", which does not exist`, nextStep] as const
    })
  const maintain = [
    'grants MAINTAIN, which needs PostgreSQL 17',
    'Remove it, or upgrade the server.',
  ] as const
  const maintains = version < MAINTAIN_SINCE && [...view.grants.values()].flat().includes('MAINTAIN')
  return [...faults, ...(maintains ? [maintain] : [])].map((fault) =>
    viewError('INVALID_DECLARATION', view, fault[0], fault[1]),
  )
}
