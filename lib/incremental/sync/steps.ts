// The steps that an incremental view has in place of a materialized view's, or beside them.
import type { Environment } from '../../postgres/catalog/environment'
import { isPart, type Part } from '../../postgres/catalog/parts'
import { identifier, type Name, named } from '../../postgres/sql/name'
import type { ViewChange } from '../../sync/plan/change'
import { aroundQuery, type CreateClauses } from '../../sync/plan/statements'
import type { Step } from '../../sync/plan/step'
import { bareNode, type ViewNode } from '../../sync/plan/view-node'
import { createCapture, dropCapture } from '../parts/capture'
import { outerQuery, saveState } from '../parts/statements'
import { identifyRows, makePrivate } from '../parts/tables'
import type { PartsPlan } from './assign-parts'

function stepsOf(node: ViewNode, statements: readonly string[]): Step[] {
  return statements.map((sql) => ({ node, sql }))
}

function namesOf({ columns }: PartsPlan): string[] {
  return columns.map(({ name }) => name)
}

function ownership(
  { rows, query, owner }: PartsPlan,
  defaultGrantees: Environment['defaultGrantees'],
): string[] {
  return [rows, query].flatMap(({ key }) => makePrivate(`TABLE ${key}`, owner, defaultGrantees))
}

/** For the tables that are there already. */
export function captureSteps(
  node: ViewNode,
  { captures }: PartsPlan,
  { defaultGrantees }: Environment,
): Step[] {
  return captures
    .filter(({ state }) => state === 'absent' || state === 'spare')
    .flatMap((capture) =>
      createCapture(capture, defaultGrantees).map((sql) => ({ node, sql, done: capture.state === 'spare' })),
    )
}

/** Follows the creation of the query's view. `name` is the view's for the time being. */
export function createStore(
  node: ViewNode,
  store: PartsPlan,
  name: Name,
  storage: CreateClauses,
  environment: Environment,
): Step[] {
  const { rows, query, columns, state } = store
  return stepsOf(node, [
    aroundQuery(rows, { ...storage, asTable: true }).join(`TABLE ${query.key}`),
    identifyRows(rows, columns),
    ...ownership(store, environment.defaultGrantees),
    `CREATE VIEW ${name.key} AS ${outerQuery(node, store, namesOf(store), state.populated)}`,
  ])
}

/** Gives a store its captures. */
export function linkStore(node: ViewNode, store: PartsPlan, { defaultGrantees }: Environment): Step[] {
  const later = store.captures.filter(({ state }) => state === 'later')
  return stepsOf(node, [
    ...later.flatMap((capture) => createCapture(capture, defaultGrantees)),
    saveState(store, store.state),
  ])
}

export function fillStore(node: ViewNode, store: PartsPlan): Step[] {
  const sql = `INSERT INTO ${store.rows.key} (${namesOf(store).map(identifier).join(', ')}) TABLE ${store.query.key}`
  return [{ node, sql, doing: 'filling', fills: store }]
}

/** For a store that stays: its parts follow the view to a new owner, and once it is filled, the view shows its rows. */
export function renewStore(node: ViewNode, store: PartsPlan): Step[] {
  const { populated, parts: old } = node.live!
  const shown = `CREATE OR REPLACE VIEW ${node.key} AS ${outerQuery(node, store, namesOf(store), true)}`
  return stepsOf(node, [
    ...(old!.isOwned ? [] : ownership(store, [])),
    ...(store.state.populated && !populated ? [shown] : []),
  ])
}

export function dropStrays(parts: readonly Part[]): Step[] {
  return parts.flatMap((part) =>
    stepsOf(bareNode(part), [`DROP ${isPart(part, 'rows') ? 'TABLE' : 'VIEW'} ${part.key}`]),
  )
}

/** What is dropped after the commit, for a result's `sql`. */
export function sweepSteps(changes: readonly ViewChange[]): Step[] {
  return changes.flatMap(({ node, action, store }) => {
    const old = action === 'keep' && !store ? undefined : node.live?.parts
    const needless = (old?.state?.logs ?? []).filter((log) => !store?.state.logs.includes(log))
    return stepsOf(
      node,
      needless.flatMap((log) => dropCapture(named(old!.query.schema, log))),
    )
  })
}
