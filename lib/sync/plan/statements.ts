import type { Access, Grant } from '../../postgres/catalog/access'
import type { Environment } from '../../postgres/catalog/environment'
import type { Index } from '../../postgres/catalog/shapes'
import type { Statistics } from '../../postgres/catalog/snapshots'
import type { LiveView } from '../../postgres/catalog/views'
import { text } from '../../postgres/sql/literal'
import { identifier, type Name } from '../../postgres/sql/name'
import type { RelOptions } from './view-options'

export function kindOf({ materialized }: { readonly materialized: boolean }): string {
  return materialized ? 'MATERIALIZED VIEW' : 'VIEW'
}

/** What PostgreSQL takes a view for. One whose rows are in another relation is a plain view. */
export function liveKindOf({ materialized, parts }: LiveView): string {
  return kindOf({ materialized: materialized && !parts })
}

/** Drops a view, which has `name` by then, and the relations that hold its query and its rows. */
export function dropView(view: LiveView, name: Name): string[] {
  const parts = view.parts ? [`DROP VIEW ${view.parts.query.key}`, `DROP TABLE ${view.parts.rows.key}`] : []
  return [`DROP ${liveKindOf(view)} ${name.key}`, ...parts]
}

export interface CreateClauses {
  readonly materialized: boolean
  /** Makes a table in place of a materialized view. */
  readonly asTable?: boolean
  readonly replace?: boolean
  /** Names for the query's columns. */
  readonly columns?: readonly string[]
  readonly options?: RelOptions
  readonly accessMethod?: string | null
  readonly tablespace?: string | null
}

/**
 * What stands before and after the query. Options are always spelled out, since a replace clears the rest.
 * A materialized view starts empty: before PostgreSQL 18, older snapshots see only rows that a refresh wrote.
 */
export function aroundQuery(name: Name, clauses: CreateClauses): [string, string] {
  const { materialized, replace, columns = [], options = {}, accessMethod, tablespace } = clauses
  const settings = Object.entries(options).map(([option, value]) => `${identifier(option)} = ${text(value)}`)
  const head = [
    `CREATE ${replace ? 'OR REPLACE ' : ''}${clauses.asTable ? 'TABLE' : kindOf(clauses)} ${name.key}`,
    columns.length > 0 && `(${columns.map(identifier).join(', ')})`,
    materialized && accessMethod && `USING ${identifier(accessMethod)}`,
    settings.length > 0 && `WITH (${settings.join(', ')})`,
    tablespace && `TABLESPACE ${identifier(tablespace)}`,
  ]
  return [`${head.filter(Boolean).join(' ')} AS\n`, materialized ? '\nWITH NO DATA' : '']
}

export function createIndex(on: Name, index: Omit<Index, 'valid'>): string {
  const { name, unique, body, where, tablespace } = index
  const clauses = [body, tablespace && `TABLESPACE ${identifier(tablespace)}`, where && `WHERE ${where}`]
  return `CREATE ${unique ? 'UNIQUE ' : ''}INDEX ${identifier(name)} ON ${on.key} ${clauses.filter(Boolean).join(' ')}`
}

export function createStatistics(on: Name, { body, owner, target }: Statistics, name: Name): string {
  const statements = [
    `CREATE STATISTICS ${name.key}${body}FROM ${on.key}`,
    `ALTER STATISTICS ${name.key} OWNER TO ${identifier(owner)}`,
  ]
  return [
    ...statements,
    ...(target === null ? [] : [`ALTER STATISTICS ${name.key} SET STATISTICS ${Number(target)}`]),
  ].join('; ')
}

export function roleName(name: string | null): string {
  return name === null ? 'PUBLIC' : identifier(name)
}

/** A grant's privilege, and its column, as GRANT and REVOKE spell them. */
export function privilegeOf({ privilege, column }: Grant): string {
  if (!/^[A-Z]+$/.test(privilege)) throw new TypeError(`"${privilege}" is not a privilege`)
  return column === null ? privilege : `${privilege} (${identifier(column)})`
}

export function asRole(role: string, statement: string, { settings }: Environment): string {
  return `SET LOCAL ROLE ${identifier(role)}; ${statement}; SELECT set_config('role', ${text(settings.role)}, true)`
}

/** Orders grants so that a role has received a privilege before it passes it on. */
export function inGrantingOrder(grants: readonly Grant[], owner: string): Grant[] {
  const ordered = new Set(grants.filter(({ grantor }) => grantor === owner))
  for (const { grantee, privilege, grantable, column } of ordered) {
    if (!grantable || grantee === owner) continue
    for (const next of grants) {
      const covered = next.privilege === privilege && (column === null || column === next.column)
      if (next.grantor === grantee && covered) ordered.add(next)
    }
  }
  return [...new Set([...ordered, ...grants])]
}

/** A view or a function, as GRANT names it. */
export type Securable = `${'TABLE' | 'ROUTINE'} ${string}`

/**
 * Gives a new view or function the owner and exactly the grants of the old. Default
 * privileges would add their own, and `grantees` are others that it has got.
 */
export function restoreAccess(
  object: Securable,
  { owner, hasAcl, grants }: Access,
  environment: Environment,
  grantees: readonly (string | null)[] = [],
): { restores: string; sql: string }[] {
  const { defaultGrantees } = environment
  const reset = hasAcl || defaultGrantees.length + grantees.length > 0
  const revoked = [...new Set([owner, null, ...defaultGrantees, ...grantees])].map(roleName).join(', ')
  const granting = inGrantingOrder(grants, owner).filter(({ column }) => reset || column !== null)
  return [
    { restores: `its owner ${owner}`, sql: `ALTER ${object} OWNER TO ${identifier(owner)}` },
    ...(reset ? [{ restores: 'its grants', sql: `REVOKE ALL ON ${object} FROM ${revoked} CASCADE` }] : []),
    ...granting.map((grant) => {
      const { grantee, grantor, privilege, grantable } = grant
      const sql = `GRANT ${privilegeOf(grant)} ON ${object} TO ${roleName(grantee)}${grantable ? ' WITH GRANT OPTION' : ''}`
      return {
        restores: `the ${privilege} grant to ${grantee ?? 'PUBLIC'} by ${grantor}`,
        sql: grantor === owner ? sql : asRole(grantor, sql, environment),
      }
    }),
  ]
}
