import { titleOf, viewError } from '../../declare/view-errors'
import { type PgViewsError, throwTogether } from '../../errors/error'
import type { Environment } from '../../postgres/catalog/environment'
import type { NameHolder } from '../../postgres/catalog/names'
import type { Snapshot } from '../../postgres/catalog/snapshots'
import { byKey, named } from '../../postgres/sql/name'
import type { ViewChange } from './change'
import { isMadeAnew, losesOid } from './decision'
import type { CurrentState } from './request'
import { createIndex } from './statements'
import { keptIsInTheWay, pruneAdvice, type ViewNode, wouldLose } from './view-node'

function ownershipFaults({ node, action, grants, comment }: ViewChange): PgViewsError[] {
  const { live, query } = node
  const isOurs = node.declared?.source !== undefined || node.isOrphan
  if (live?.isKept && !isOurs && action !== 'keep') return [keptIsInTheWay(node)]
  if (!live || live.mayAct || (action === 'keep' && grants.roles.length === 0 && comment === undefined))
    return []
  const why = `it belongs to the role ${live.owner}, which this role may not act for`
  if (action === 'recreate' || (action === 'replace' && !query)) return [wouldLose(node, 'the view', why)]
  return [
    viewError(
      'PERMISSION_DENIED',
      node,
      `cannot be changed: ${why}`,
      'Connect as that role, or give the view to this one with ALTER … OWNER TO.',
    ),
  ]
}

/** Whether a dependent is a function or a policy that this role can point at the view's successor. */
export function canCarry({ routines = [] }: Snapshot, oid: string | null | undefined): boolean {
  return routines.some((routine) => routine.oid === oid && routine.mayAct)
}

/** The errors for dependents that PostgreSQL would only drop by CASCADE, and that this package does not bring back. */
function lostDependents(change: ViewChange, changes: ReadonlyMap<string, ViewChange>): PgViewsError[] {
  if (!losesOid(change)) return []
  return (change.previous?.dependents ?? []).flatMap(({ what, host, routine }) => {
    if (change.action === 'recreate' && canCarry(change.previous!, routine)) return []
    const other = host === null ? undefined : changes.get(host)
    const stillReads =
      change.action === 'drop' && other?.action !== 'drop' && other?.node.reads.includes(change.key)
    if (other && other.action !== 'keep' && !stillReads) return []
    const verb = change.action === 'drop' ? 'dropped' : 'recreated'
    return wouldLose(
      change.node,
      other ? `the view ${titleOf(other.node)}` : what,
      `it depends on this view, which is to be ${verb}`,
      other?.node.isOrphan ? { nextStep: pruneAdvice(other.node) } : {},
    )
  })
}

function lostFittings(change: ViewChange): PgViewsError[] {
  const { node, previous, comparison, options } = change
  const columns = comparison?.trial.columns.map(({ name }) => name)
  if (!previous || !isMadeAnew(change)) return []
  const onColumns = [
    ...previous.grants.map(({ column, privilege, grantee }) => ({
      column,
      what: `the ${privilege} grant to ${grantee ?? 'PUBLIC'}`,
    })),
    ...previous.attachments,
  ]
  const why = 'a materialized view cannot have it (declare it false to give it up)'
  const viewOptions = node.materialized && !previous.materialized ? Object.keys(options) : []
  return [
    ...onColumns
      .filter(({ column }) => column !== null && columns && !columns.includes(column))
      .map(({ column, what }) => wouldLose(node, what, `its column "${column}" is gone`)),
    ...viewOptions.map((option) => wouldLose(node, `the option ${option}`, why)),
  ]
}

/** The errors for new indexes whose names something else has, and goes on having. */
function takenIndexNames(
  { node, indexes }: ViewChange,
  changes: ReadonlyMap<string, ViewChange>,
  nameHolders: ReadonlyMap<string, NameHolder>,
): PgViewsError[] {
  return indexes.added.flatMap((added) => {
    const { name } = added
    const beside = (existing: string | null): string | undefined =>
      existing ? `  in the database: ${existing}\n  declared:        ${createIndex(node, added)}` : undefined
    const handMade = indexes.kept.find((index) => index.name === name)
    if (handMade) return nameTaken(node, name, 'a hand-made index on it', beside(createIndex(node, handMade)))
    const holder = nameHolders.get(named(node.schema, name).key)
    const host = holder?.indexOf ? changes.get(holder.indexOf) : undefined
    const freed = host?.action === 'drop' || host?.indexes.dropped.some((index) => index.name === name)
    return !holder || freed
      ? []
      : nameTaken(node, name, holder.description, beside(holder.indexDefinition), host?.node)
  })
}

/** The reasons not to go ahead that the catalogs alone can tell. */
export function lossesIn(
  changes: readonly ViewChange[],
  nameHolders: ReadonlyMap<string, NameHolder>,
): PgViewsError[] {
  const index = byKey(changes)
  return changes.flatMap((change) => [
    ...ownershipFaults(change),
    ...change.grants.faults,
    ...lostDependents(change, index),
    ...lostFittings(change),
    ...takenIndexNames(change, index, nameHolders),
  ])
}

/** Refuses to make a view anew under REPEATABLE READ, which would bring back its grants as the snapshot has them. */
export function staleSnapshotFaults(
  changes: readonly ViewChange[],
  { keepsSnapshot }: Environment,
): PgViewsError[] {
  const first = keepsSnapshot && changes.find(({ action }) => action === 'recreate')
  if (!first) return []
  const why = 'a REPEATABLE READ or SERIALIZABLE transaction cannot see it'
  const nextStep = 'Call pgViews(dataSource), or use a READ COMMITTED transaction.'
  return [wouldLose(first.node, 'any change to it since the transaction began', why, { nextStep })]
}

/** The error for a name that is taken. If an index has it, `host` is that index's view. */
function nameTaken(
  node: ViewNode,
  name: string,
  holder: string,
  excerpt?: string,
  host?: ViewNode,
): PgViewsError {
  const problem = `needs the name "${name}", which belongs to ${holder}`
  const nextStep = host?.isOrphan
    ? pruneAdvice(host)
    : 'Declare another name, or rename or drop that object yourself.'
  return viewError('NAME_TAKEN', node, problem, nextStep, { excerpt })
}

/** Refuses to take over a name that belongs to no view, or to one that an extension keeps. */
export function checkNamesAreFree(
  nodes: readonly ViewNode[],
  nameHolders: ReadonlyMap<string, NameHolder>,
  { records, declared }: CurrentState,
): void {
  throwTogether(
    nodes.flatMap((node) => {
      const { key, live } = node
      if (live?.isKept && declared.get(key)?.source !== undefined && !records.get(key)?.managed) {
        const problem = 'has the name of a view that an extension keeps, such as a continuous aggregate'
        const nextStep =
          'To map that view, give the class synchronize: false. Otherwise declare another name.'
        return viewError('INVALID_DECLARATION', node, problem, nextStep)
      }
      const nameHolder = nameHolders.get(node.key)
      return nameHolder && !nameHolder.isView ? nameTaken(node, node.name, nameHolder.description) : []
    }),
  )
}
