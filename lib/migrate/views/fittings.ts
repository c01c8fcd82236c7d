import type { PgViewsError } from '../../errors/error'
import type { Index } from '../../postgres/catalog/shapes'
import type { Attachment } from '../../postgres/catalog/snapshots'
import { tryGroups } from '../../sync/operation/run-steps'
import type { ViewSession } from '../../sync/operation/view-session'
import type { Fittings } from '../../sync/plan/merge-snapshots'
import { createIndex } from '../../sync/plan/statements'
import type { Step } from '../../sync/plan/step'
import type { ViewNode } from '../../sync/plan/view-node'

/** Gives SQL with other names in it. For a fragment, `before` is the text that makes it a statement that parses. */
export type Rewrite = (sql: string, before?: string) => string

function rewriteIndex(index: Index, rewrite: Rewrite): Index {
  return {
    ...index,
    body: rewrite(index.body, 'CREATE INDEX ON view '),
    where: index.where && rewrite(index.where, 'SELECT '),
  }
}

export function rewriteFittings({ indexes, attachments }: Fittings, rewrite: Rewrite): Fittings {
  return {
    indexes: indexes.map((index) => rewriteIndex(index, rewrite)),
    attachments: attachments.map((attachment) => ({ ...attachment, sql: rewrite(attachment.sql) })),
  }
}

function stepFor(node: ViewNode, fitting: Index | Attachment, rewrite: Rewrite): Step {
  return 'sql' in fitting
    ? { node, restores: fitting.what, sql: rewrite(fitting.sql) }
    : { node, restores: `the index ${fitting.name}`, sql: createIndex(node, rewriteIndex(fitting, rewrite)) }
}

/** Puts indexes, triggers, comments and the like on views. Gives why each one that does not fit was left off. */
export async function attachFittings(
  session: ViewSession,
  wanted: ReadonlyMap<ViewNode, Fittings>,
  replacements: () => Promise<Rewrite>,
): Promise<Map<Index | Attachment, PgViewsError>> {
  const fittings = [...wanted].flatMap(([node, { indexes, attachments }]) =>
    [...indexes.filter(({ valid }) => valid), ...attachments].map((fitting) => ({ node, fitting })),
  )
  const attempt = (some: typeof fittings, rewrite: Rewrite): Promise<Map<Index | Attachment, PgViewsError>> =>
    tryGroups(session, new Map(some.map(({ node, fitting }) => [fitting, [stepFor(node, fitting, rewrite)]])))

  const faults = await attempt(fittings, (sql) => sql)
  const unfit = fittings.filter(({ fitting }) => faults.has(fitting))
  return unfit.length === 0 ? faults : attempt(unfit, await replacements())
}
