import { viewError } from '../../declare/view-errors'
import type { PgViewsError } from '../../errors/error'
import { readFunctionCallers } from '../../postgres/catalog/calls'
import type { Shape } from '../../postgres/catalog/shapes'
import { type Name, qualified } from '../../postgres/sql/name'
import { quoteIdent } from '../../postgres/sql/parser'
import { redirect, type Redirection } from '../../postgres/sql/redirect'
import type { ViewSession } from '../operation/view-session'
import type { ViewComparison } from '../plan/comparison'
import type { PlanRequest } from '../plan/request'
import type { Resolver } from '../plan/view-graph'
import type { ViewNode } from '../plan/view-node'
import type { StoragePlanner } from '../storage'
import { type IndexedTrial, indexForms } from './index-forms'
import { sameDefinitions } from './same-definitions'
import { tryViews, type ViewTrial } from './view-trials'

export interface Comparisons {
  /** The comparison of each view whose trial PostgreSQL accepted, by key. */
  readonly comparisons: ReadonlyMap<string, ViewComparison>
  readonly faults: readonly PgViewsError[]
  /** The only changes are new plain views, and their trials are those very views. */
  readonly keepsTrials: boolean
}

type Accepted = ViewTrial & { readonly trial: Shape }

function versionFaults({ environment }: ViewSession, node: ViewNode): PgViewsError[] {
  if (!node.query || !node.declared!.options.security_invoker || environment.version >= 150000) return []
  const problem = 'has securityInvoker, which needs PostgreSQL 15'
  return [viewError('INVALID_DECLARATION', node, problem, 'Remove it, or upgrade the server.')]
}

/** Leads from the name of a trial back to its view. */
function realNames(trials: readonly Accepted[]): Redirection {
  const nodes = new Map(trials.flatMap(({ name, node }) => (name === node ? [] : [[name.key, node]])))
  return (reference) => nodes.get(qualified(reference))
}

/** Points a trial's definition at real sources, or where `to` moves them. `FROM pgviews_trial_1 sales` first becomes `FROM sales sales`, whose alias is then left out. */
function redirectFromTrials(definition: string, realName: Redirection, to: Redirection): string {
  const { sql } = redirect(definition, (reference) => (reference.aliased ? realName(reference) : undefined))
  return redirect(sql, (reference) => {
    const real = realName(reference)
    return to(real ? { schema: real.schema, name: real.name, role: reference.role } : reference) ?? real
  }).sql
}

/** Puts the views' real names in place of their trials' in a definition, and drops an alias that only repeats the name. */
function withRealNames(definition: string, trials: readonly Accepted[]): string {
  return trials
    .filter(({ name, hasNewColumns }) => hasNewColumns && definition.includes(name.name))
    .reduce((text, { name, node }) => {
      const [schema, view] = [quoteIdent(node.schema), quoteIdent(node.name)]
      return text.replace(
        new RegExp(`((?:"(?:[^"]|"")+"|\\w+)\\.)?${name.name}(?!\\d)( (?:"(?:[^"]|"")+"|\\w+))?`, 'g'),
        (_, inSchema, next = '') =>
          inSchema ? `${schema}.${view}${next === ` ${view}` ? '' : next}` : view + next,
      )
    }, definition)
}

function withIndexes(trials: readonly Accepted[]): IndexedTrial[] {
  return trials
    .filter(({ node, faults }) => node.query && node.declared!.indexes.length > 0 && faults.length === 0)
    .map(({ node, name, live }) => ({
      node,
      view: name,
      existing: [...(live?.indexes ?? []), ...(node.down?.indexes ?? [])],
    }))
}

function keepsTrials(
  trials: readonly ViewTrial[],
  nodes: readonly ViewNode[],
  { drop, rebuild }: PlanRequest,
): boolean {
  const onlyCreates = !drop?.size && !rebuild?.size && nodes.every(({ down }) => !down)
  return (
    onlyCreates && trials.length > 0 && trials.every(({ name, node }) => name === node && !node.materialized)
  )
}

/** Lets PostgreSQL judge the views' queries and indexes. The caller rolls all this back, unless the result says `keepsTrials`. */
export async function compareViews(
  session: ViewSession,
  levels: readonly (readonly ViewNode[])[],
  resolve: Resolver,
  request: PlanRequest,
  planner: Pick<StoragePlanner, 'examine'>,
): Promise<Comparisons> {
  const nodes = levels.flat()
  const refusals = nodes.flatMap((node) => versionFaults(session, node))
  if (refusals.length > 0) return { comparisons: new Map(), faults: refusals, keepsTrials: false }

  const trials = await tryViews(session, levels, resolve, request.hasSyncLock === true)
  const accepted = trials.filter((tried): tried is Accepted => tried.trial !== undefined)
  const names = new Map(accepted.map(({ node, name }) => [node.key, name]))
  const realName = realNames(accepted)
  const same = await sameDefinitions(session, accepted, realName)
  const callers = await functionCallers(session, nodes, [...names.values()])
  const indexes = await indexForms(session, withIndexes(accepted))
  const faults = [...trials.flatMap((tried) => tried.faults), ...indexes.faults]
  if (faults.length === 0) faults.push(...(await planner.examine(nodes, names)))

  const comparisonOf = ({ node, trial, live }: Accepted): ViewComparison => ({
    trial,
    live,
    sameDefinition: same.has(node),
    indexForms: indexes.forms.get(node) ?? [],
    printQuery: (to) => redirectFromTrials(trial.definition, realName, to),
    printAsDeployed: () => withRealNames(trial.definition, accepted),
    callsFunctions: callers.has(trial.key),
  })
  return {
    comparisons: new Map(accepted.map((tried) => [tried.node.key, comparisonOf(tried)])),
    faults,
    keepsTrials: keepsTrials(trials, nodes, request),
  }
}

/** The keys of those `among` that call functions. That matters only where one of the nodes has `dependencies`. */
export async function functionCallers(
  { read }: ViewSession,
  nodes: readonly ViewNode[],
  among: readonly Name[],
): Promise<ReadonlySet<string>> {
  const matters = among.length > 0 && nodes.some(({ dependencyKeys }) => dependencyKeys.length > 0)
  return matters ? readFunctionCallers(read, among) : new Set()
}
