// The steps that make one view, and put back what hangs on it.
import type { Environment } from '../../postgres/catalog/environment'
import { rowsOf } from '../../postgres/catalog/parts'
import type { Index } from '../../postgres/catalog/shapes'
import { type Attachment, concernsRows, forKind } from '../../postgres/catalog/snapshots'
import { text } from '../../postgres/sql/literal'
import { type Name, qualified } from '../../postgres/sql/name'
import { redirect, type Redirection } from '../../postgres/sql/redirect'
import type { ViewChange } from './change'
import { isMadeAnew } from './decision'
import { meaningCheck, queryOfView } from './meaning'
import { createIndex, createStatistics } from './statements'
import { accessSteps, createStep, type Step, stepsOf } from './step'
import type { Resolver } from './view-graph'

export interface StepContext {
  readonly environment: Environment
  readonly resolve: Resolver
  /** Whether any relation has this key now. */
  readonly isTaken: (key: string) => boolean
}

/** Where a view is made for the time being, and where its SQL finds the others. */
export interface Placement {
  readonly name: Name
  /** The views that are elsewhere for the time being, by key. */
  readonly moved?: ReadonlyMap<string, Name>
  readonly redirection?: Redirection
  readonly indexName: (name: string) => string
  readonly statisticsName: (name: Name) => Name
}

export function underOwnName({ node }: ViewChange): Placement {
  return { name: node, indexName: (name) => name, statisticsName: (name) => name }
}

/** The relation that has the view's indexes and statistics. */
function tableOf(change: ViewChange, placement: Placement): Name {
  return isMadeAnew(change) ? (change.storage.rows ?? placement.name) : rowsOf(change.node.live!)
}

export function attach(
  change: ViewChange,
  placement: Placement,
  kinds: readonly Attachment['kind'][],
): Step[] {
  const { node, previous, indexes, storage } = change
  const toRows: Redirection = (reference) => (qualified(reference) === node.key ? storage.rows : undefined)
  const sqlOf = (attachment: Attachment): string => {
    const { sql, statistics } = attachment
    if (statistics)
      return createStatistics(tableOf(change, placement), statistics, placement.statisticsName(statistics))
    const redirection = storage.rows && concernsRows(attachment) ? toRows : placement.redirection
    return forKind(redirection ? redirect(sql, redirection).sql : sql, storage.kind)
  }
  return (previous?.attachments ?? [])
    .filter(({ kind }) => kinds.includes(kind) && (node.materialized || kind !== 'setting'))
    .filter(({ index }) => index === null || indexes.kept.some(({ name }) => name === index))
    .map((attachment) => ({ node, restores: attachment.what, sql: sqlOf(attachment) }))
}

export function define(change: ViewChange, placement: Placement, { replace = false } = {}): Step[] {
  const { node, previous, options, tablespace, storage } = change
  const { materialized } = node
  const clauses = { materialized, replace, options, tablespace, accessMethod: previous?.accessMethod }
  // Only PostgreSQL's own print of a query can be pointed at other names with no doubt about its meaning.
  const redirection = node.reads.some((key) => placement.moved?.has(key)) ? placement.redirection : undefined
  return storage.create(placement.name, clauses, (name, given) => {
    if (node.query)
      return [createStep(node, name, given, redirection && change.comparison!.printQuery(redirection))]
    const { definition: sql, columnUses } = previous!
    const step = createStep(node, name, given, sql, redirection)
    return [step, ...meaningCheck(step, { sql, columnUses }, queryOfView(name), redirection)]
  })
}

/** Creates a view with its owner and grants. The owner precedes any fill, since row-level security depends on it. */
export function create(change: ViewChange, placement: Placement, { environment }: StepContext): Step[] {
  const access = change.previous ? accessSteps(change.node, change.previous, environment, placement.name) : []
  return [...define(change, placement), ...access, ...attach(change, placement, ['setting'])]
}

/** Gives a view its declared grants and comment. */
export function finishSteps({ node, grants, comment, storage }: ViewChange): Step[] {
  const commenting =
    comment === undefined
      ? []
      : [`COMMENT ON ${storage.kind} ${node.key} IS ${comment ? text(comment) : 'NULL'}`]
  return stepsOf(node, [...grants.statements, ...commenting])
}

export function newIndexes(change: ViewChange): readonly Index[] {
  const { kept, added } = change.indexes
  return isMadeAnew(change) ? [...kept.filter(({ valid }) => valid), ...added] : added
}

function indexSteps(change: ViewChange, placement: Placement): Step[] {
  return newIndexes(change).map((definition) => ({
    node: change.node,
    sql: createIndex(tableOf(change, placement), {
      ...definition,
      name: placement.indexName(definition.name),
    }),
    doing: 'indexing',
    restores: change.indexes.owned.includes(definition.name) ? undefined : `the index ${definition.name}`,
  }))
}

/** Fills, indexes and analyses a view. Statistics objects come before the ANALYZE that fills them. */
export function populate(change: ViewChange, placement: Placement): Step[] {
  const { node, fill, storage } = change
  const structure = [
    ...indexSteps(change, placement),
    ...attach(change, placement, isMadeAnew(change) ? ['statistics'] : []),
  ]
  if (!fill) return structure
  return [
    storage.fill(placement.name),
    ...structure,
    { node, sql: `ANALYZE ${tableOf(change, placement).key}`, doing: 'analysing' },
  ]
}
