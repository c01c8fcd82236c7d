import type { DeclaredIndex } from '../../declare/declared-view'
import type { PgViewsError } from '../../errors/error'
import type { Index } from '../../postgres/catalog/shapes'
import { characterCount, excerpt } from '../../postgres/sql/edit'
import type { Name } from '../../postgres/sql/name'
import type { ViewSession } from '../operation/view-session'
import { sameIndex } from '../plan/indexes'
import { createIndex } from '../plan/statements'
import type { Step } from '../plan/step'
import type { ViewNode } from '../plan/view-node'
import { MAX_ROUND_TRIPS, runTrials, trialName } from './trials'

export interface IndexedTrial {
  readonly node: ViewNode
  readonly view: Name
  readonly existing: readonly Index[]
}

function trialStep({ node, view }: IndexedTrial, index: DeclaredIndex | Index, name: string): Step {
  const sql = createIndex(view, { ...index, name })
  const start = sql.indexOf(index.body)
  const skipped = characterCount(sql.slice(0, start))
  return { node, sql, excerpt: (at) => excerpt(sql.slice(start), at - skipped) }
}

/**
 * Creates the declared indexes on trial views, and gives each one's printed forms by view. An index that matches no
 * existing one is created again from its printed form, until that stops changing.
 */
export async function indexForms(
  session: ViewSession,
  trials: readonly IndexedTrial[],
): Promise<{ forms: Map<ViewNode, Index[][]>; faults: PgViewsError[] }> {
  const forms = new Map(trials.map(({ node }) => [node, node.declared!.indexes.map((): Index[] => [])]))
  const faults: PgViewsError[] = []
  let open = trials.flatMap((trial) =>
    trial.node.declared!.indexes.map((declared, at) => ({
      trial,
      declared,
      known: forms.get(trial.node)![at]!,
    })),
  )
  for (let round = 0; round <= MAX_ROUND_TRIPS && open.length > 0; round++) {
    const byView = new Map(open.map(({ trial }) => [trial, { name: trial.view, steps: [] as Step[] }]))
    const names = open.map(({ trial, declared, known }) => {
      const { name } = trialName(trial.view.schema)
      byView.get(trial)!.steps.push(trialStep(trial, known.at(-1) ?? declared, name))
      return name
    })
    const tried = await runTrials(session, byView)
    if (round === 0) faults.push(...tried.faults.values())
    open = open.filter(({ trial, known }, at) => {
      const form = tried.shapes.get(trial)?.indexes.find(({ name }) => name === names[at])
      if (!form || known.some((earlier) => sameIndex(earlier, form))) return false
      known.push(form)
      return trial.existing.length > 0 && !trial.existing.some((index) => sameIndex(index, form))
    })
  }
  return { forms, faults }
}
