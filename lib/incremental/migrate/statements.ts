// To a migration an incremental view is a materialized view, and to PostgreSQL a plain one. So a statement on it is
// reworded for the view, or for its parts. Where that cannot do the same, the view is lifted, which makes it ordinary.
import type { Node } from 'libpg-query'
import { PgViewsError } from '../../errors/error'
import type { Adapted } from '../../migrate/hooks'
import type { Run } from '../../migrate/run'
import { KEEPS_SNAPSHOT } from '../../postgres/catalog/environment'
import { type Parts, readParts, relationsOf } from '../../postgres/catalog/parts'
import { resolveRelations } from '../../postgres/catalog/relations'
import { readViewsFrom } from '../../postgres/catalog/views'
import { sqlState } from '../../postgres/session/server-errors'
import { applyEdits } from '../../postgres/sql/edit'
import { fromKey, identifier, type Name } from '../../postgres/sql/name'
import { parse, tokens } from '../../postgres/sql/parser'
import { redirect } from '../../postgres/sql/redirect'
import type { Statement } from '../../postgres/sql/statement'
import { nodesOfType } from '../../postgres/sql/tree'
import { takeAdvisoryLocks } from '../../sync/operation/advisory-locks'
import { readCaptures } from '../catalog/captures'
import { savedStateOf, saveState } from '../parts/state'
import { giveParts } from '../parts/statements'
import { refreshIncremental } from '../refresh/refreshers'
import { logLocks } from '../refresh/running'
import { movableIndex } from './indexes'

function sending(sql: string): Adapted {
  return { carryOut: (send) => send(sql) }
}

/** The statement with other text in place of the first of these keywords, or as it is if it has none. */
function replacing(sql: string, keyword: string, by: string): string {
  const token = tokens(sql).find(({ text }) => text.toUpperCase() === keyword)
  return token ? applyEdits(sql, [{ start: token.start, end: token.end, text: by }]).sql : sql
}

function pointedAt(sql: string, relation: Name): string {
  return redirect(sql, ({ role }) => (role === 'object' ? relation : undefined)).sql
}

/** The kind of view that a statement says its target is. */
function kindSaid(node: Node): string | undefined {
  const fields = ['objtype', 'removeType', 'renameType', 'relationType', 'objectType']
  return fields.flatMap((field) => nodesOfType<string>(node, field)).find((kind) => kind.endsWith('VIEW'))
}

/** Whether the package's own refresh can do what this REFRESH asks. A new owner has no logs until a sync. */
async function mayRefresh({ read }: Run, parts: Parts): Promise<boolean> {
  const captures = await readCaptures(read, [parts.query.schema], savedStateOf(parts)?.logs)
  const keepsSnapshot = (await read(`SELECT WHERE ${KEEPS_SNAPSHOT}`)).length > 0
  return !keepsSnapshot && captures.every(({ owner }) => owner === parts.owner)
}

function refreshing(run: Run, view: Name): Adapted {
  const refresh = (): Promise<unknown> =>
    run.session(async (session) => {
      await takeAdvisoryLocks(session, logLocks(view))
      const attempt = { session, isFirst: true, mayStartOver: false, sweepAtEnd: () => {} }
      return refreshIncremental(session.declared.get(view.key) ?? view, { attempt, options: {}, calledAt: 0 })
    })
  // A failure of the query is the server's error, as it is for any statement of the migration.
  const unwrap = (error: unknown): never => {
    throw error instanceof PgViewsError && error.code === 'BUILD_FAILED' && sqlState(error.cause)
      ? error.cause
      : error
  }
  return { carryOut: (send) => refresh().then(() => send(''), unwrap) }
}

/** The statements by which the parts follow their view to a new schema, or to a column's new name. */
function following(node: Node, parts: Parts): string[] {
  const each = (action: string): string[] =>
    relationsOf(parts).map(({ key }) => `ALTER TABLE ${key} ${action}`)
  const state = savedStateOf(parts)
  const { subname, newname } =
    'RenameStmt' in node && node.RenameStmt.renameType === 'OBJECT_COLUMN' ? node.RenameStmt : {}
  // The recipe has the old names, and the next refresh writes a new one.
  const key = state?.key.map((column) => (column === subname ? newname! : column))
  const saving = state ? [saveState(parts, { ...state, key: key!, recipe: undefined })] : []
  if ('AlterObjectSchemaStmt' in node)
    return [...saving, ...each(`SET SCHEMA ${identifier(node.AlterObjectSchemaStmt.newschema!)}`)]
  return subname ? [...saving, ...each(`RENAME ${identifier(subname)} TO ${identifier(newname!)}`)] : []
}

/** Sends a statement for the plain view, and has its parts follow, to a new owner too. */
function onPlainView(run: Run, sql: string, view: Name, forParts: readonly string[]): Adapted {
  return {
    async carryOut(send) {
      const result = await send(sql)
      const parts = (await readParts(run.read, [view])).get(view.key)
      const statements = [...forParts, ...(parts?.isOwned === false ? giveParts(parts) : [])]
      if (statements.length > 0) await run.session((session) => session.execute(statements.join(';')))
      return result
    },
  }
}

/** For views that are declared incremental, and are ordinary until the build after the commit. */
async function whileOrdinary(run: Run, sql: string, views: readonly Name[]): Promise<string> {
  if (!views.some(({ key }) => run.managed.get(key)?.incremental)) return sql
  const [node, live] = [parse(sql)[0]!.stmt!, await readViewsFrom(run.read, views)]
  // Such a view need not have a unique index, and its readers wait for this transaction anyway.
  if ('RefreshMatViewStmt' in node) return replacing(sql, 'CONCURRENTLY', '')
  const areMaterialized = views.every(({ key }) => live.some((one) => one.key === key && one.materialized))
  return areMaterialized && kindSaid(node) === 'OBJECT_VIEW'
    ? replacing(sql, 'VIEW', 'MATERIALIZED VIEW')
    : sql
}

export async function adapt(run: Run, { sql, targets = [], columns = [] }: Statement): Promise<Adapted> {
  // Only a table can gain, lose or retype a column.
  const views = Array.from(
    (await resolveRelations(run.read, columns.length > 0 ? [] : targets)).values(),
    fromKey,
  )
  const partsByView = await readParts(run.read, views)
  const incremental = views.filter(({ key }) => partsByView.has(key))
  const [view] = incremental
  if (!view) return sending(await whileOrdinary(run, sql, views))

  const [node, parts] = [parse(sql)[0]!.stmt!, partsByView.get(view.key)!]
  const lifting = { ...sending(sql), toLift: incremental }
  if ('IndexStmt' in node)
    return sending(pointedAt(await movableIndex(run.read, sql, node.IndexStmt, view), parts.rows))
  if ('RefreshMatViewStmt' in node)
    return !node.RefreshMatViewStmt.skipData && (await mayRefresh(run, parts))
      ? refreshing(run, view)
      : lifting
  if (kindSaid(node) !== 'OBJECT_MATVIEW') return onPlainView(run, sql, view, following(node, parts))

  const plain = replacing(sql, 'MATERIALIZED', '')
  const forOwner = nodesOfType<string>(node, 'subtype').map((subtype) => subtype === 'AT_ChangeOwner')
  // All other forms of ALTER are about how the rows are stored.
  if (forOwner.length > 0 && !forOwner.includes(true))
    return sending(pointedAt(replacing(plain, 'VIEW', 'TABLE'), parts.rows))
  const isMixed =
    forOwner.includes(false) || incremental.length < views.length || 'AlterObjectDependsStmt' in node
  return isMixed ? lifting : onPlainView(run, plain, view, following(node, parts))
}
