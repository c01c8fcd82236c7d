// To a migration an incremental view is a materialized view, and to PostgreSQL a plain one. A statement on it is reworded
// where that does the same. For any other the view is lifted, which makes it ordinary until it is built again.
import type { IndexElem, IndexStmt, Node } from 'libpg-query'
import { PgViewsError } from '../../errors/error'
import type { Adapted } from '../../migrate/hooks'
import type { Run } from '../../migrate/run'
import { KEEPS_SNAPSHOT } from '../../postgres/catalog/environment'
import { type Parts, readParts } from '../../postgres/catalog/parts'
import { resolveRelations } from '../../postgres/catalog/relations'
import { readViewsFrom } from '../../postgres/catalog/views'
import { sqlState } from '../../postgres/session/server-errors'
import { applyEdits } from '../../postgres/sql/edit'
import { callsIn } from '../../postgres/sql/effects'
import { fromKey, identifier, MAX_NAME_BYTES, type Name, named, truncated } from '../../postgres/sql/name'
import { parse, tokens } from '../../postgres/sql/parser'
import { redirect } from '../../postgres/sql/redirect'
import type { Statement } from '../../postgres/sql/statement'
import { nodesOfType } from '../../postgres/sql/tree'
import { takeAdvisoryLocks } from '../../sync/operation/advisory-locks'
import { giveParts } from '../parts/statements'
import { refreshIncremental } from '../refresh/refreshers'
import { logLocks } from '../refresh/running'

function sending(sql: string): Adapted {
  return { carryOut: (send) => send(sql) }
}

/** The statement with other text in place of the first `keyword`, or as it is if it has none. */
function replacing(sql: string, keyword: string, by: string): string {
  const token = tokens(sql).find(({ text }) => text.toUpperCase() === keyword)
  return token ? applyEdits(sql, [{ start: token.start, end: token.end, text: by }]).sql : sql
}

/** The kind of view that a statement says its target is. */
function kindSaid(node: Node): string | undefined {
  const kinds = ['objtype', 'removeType', 'renameType', 'relationType', 'objectType']
  return kinds.flatMap((field) => nodesOfType<string>(node, field)).find((kind) => kind.endsWith('VIEW'))
}

/** Whether a statement does to the plain view all that it would to a materialized one. */
function suitsPlainView(node: Node): boolean {
  if ('RenameStmt' in node) return node.RenameStmt.renameType === 'OBJECT_MATVIEW'
  if (!('AlterTableStmt' in node)) return 'DropStmt' in node || 'CommentStmt' in node
  return nodesOfType<string>(node, 'subtype').every((subtype) => subtype === 'AT_ChangeOwner')
}

/** The name that PostgreSQL would give an index on the view itself. */
async function defaultName(run: Run, view: Name, index: IndexStmt): Promise<string> {
  const columns = nodesOfType<IndexElem>([index.indexParams, index.indexIncludingParams], 'IndexElem')
  const stem = [view.name, ...columns.map(({ name, expr }) => name ?? callsIn(expr)[0] ?? 'expr')].join('_')
  for (let count = 0; ; count++) {
    const suffix = `_idx${count || ''}`
    const name = truncated(stem, MAX_NAME_BYTES - suffix.length) + suffix
    if ((await resolveRelations(run.read, [named(view.schema, name)])).size === 0) return name
  }
}

async function onRows(run: Run, sql: string, index: IndexStmt, view: Name, { rows }: Parts): Promise<string> {
  const moved = redirect(sql, ({ role }) => (role === 'object' ? rows : undefined)).sql
  return index.idxname
    ? moved
    : replacing(moved, 'ON', `${identifier(await defaultName(run, view, index))} ON`)
}

function refreshing(run: Run, view: Name): Adapted {
  const refresh = (): Promise<unknown> =>
    run.session(async (session) => {
      await takeAdvisoryLocks(session, logLocks(view))
      const attempt = { session, isFirst: true, mayStartOver: false, sweepAtEnd: () => {} }
      return refreshIncremental(session.declared.get(view.key) ?? view, { attempt, options: {} })
    })
  // A failure of the query is the server's error, as it is for any statement of the migration.
  const unwrap = (error: unknown): never => {
    throw error instanceof PgViewsError && error.code === 'BUILD_FAILED' && sqlState(error.cause)
      ? error.cause
      : error
  }
  return { carryOut: (send) => refresh().then(() => send(''), unwrap) }
}

/** OWNER TO changes only the view, whose parts have to follow. */
function withOwnParts(run: Run, sql: string, views: readonly Name[]): Adapted {
  return {
    async carryOut(send) {
      const result = await send(sql)
      const found = [...(await readParts(run.read, views)).values()]
      const statements = found.flatMap((parts) => (parts.isOwned ? [] : giveParts(parts)))
      if (statements.length > 0) await run.session((session) => session.execute(statements.join(';')))
      return result
    },
  }
}

/** For a view that is declared incremental and is ordinary for now, under the words that suit it later. */
function forOrdinary(sql: string, node: Node): string {
  // It need not have a unique index, and its readers wait for this transaction anyway.
  if ('RefreshMatViewStmt' in node) return replacing(sql, 'CONCURRENTLY', '')
  return kindSaid(node) === 'OBJECT_VIEW' ? replacing(sql, 'VIEW', 'MATERIALIZED VIEW') : sql
}

export async function adapt(run: Run, { sql, targets = [], columns = [] }: Statement): Promise<Adapted> {
  const views = Array.from(
    (await resolveRelations(run.read, columns.length > 0 ? [] : targets)).values(),
    fromKey,
  )
  const partsByView = await readParts(run.read, views)
  const incremental = views.filter(({ key }) => partsByView.has(key))
  const [view] = incremental
  if (!view && !views.some(({ key }) => run.managed.get(key)?.incremental)) return sending(sql)
  const node = parse(sql)[0]!.stmt!
  if (!view) {
    const live = await readViewsFrom(run.read, views)
    return sending(
      views.every(({ key }) => live.some((one) => one.key === key && one.materialized))
        ? forOrdinary(sql, node)
        : sql,
    )
  }

  if ('IndexStmt' in node)
    return sending(await onRows(run, sql, node.IndexStmt, view, partsByView.get(view.key)!))
  const lifting = { ...sending(sql), toLift: incremental }
  if ('RefreshMatViewStmt' in node) {
    const keepsSnapshot = (await run.read(`SELECT WHERE ${KEEPS_SNAPSHOT}`)).length > 0
    return node.RefreshMatViewStmt.skipData || keepsSnapshot ? lifting : refreshing(run, view)
  }
  if (kindSaid(node) !== 'OBJECT_MATVIEW') return withOwnParts(run, sql, incremental)
  const suits = suitsPlainView(node) && incremental.length === views.length
  return suits ? withOwnParts(run, replacing(sql, 'MATERIALIZED', ''), incremental) : lifting
}
