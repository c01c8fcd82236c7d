import type { DeclaredIndex } from '../../declare/declared-view'
import type { PgViewsError } from '../../errors/error'
import type { Index } from '../../postgres/catalog/shapes'
import { characterCount } from '../../postgres/sql/edit'
import { excerpt } from '../../postgres/sql/excerpt'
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
  return {
    node,
    sql,
    excerpt: (at) => excerpt(sql.slice(start), at - characterCount(sql.slice(0, start))),
  }
}

/**
 * Creates the declared indexes on trial views, and gives each one's printed forms by view. One that
 * matches no existing index is created again from its printed form, until that stops changing.
 */
export async function indexForms(
  session: ViewSession,
  trials: readonly IndexedTrial[],
): Promise<{ forms: Map<ViewNode, Index[][]>; faults: PgViewsError[] }> {
  const all = trials.map((trial) => ({
    trial,
    indexes: trial.node.declared!.indexes.map((declared) => ({
      declared,
      forms: [] as Index[],
      name: '',
    })),
  }))
  const faults: PgViewsError[] = []
  let open = all.map((entry) => ({ ...entry }))
  for (let round = 0; round <= MAX_ROUND_TRIPS && open.length > 0; round++) {
    for (const { trial, indexes } of open)
      for (const index of indexes) index.name = trialName(trial.view.schema).name
    const tried = await runTrials(
      session,
      new Map(
        open.map(({ trial, indexes }) => [
          trial,
          {
            name: trial.view,
            steps: indexes.map(({ declared, forms, name }) =>
              trialStep(trial, forms.at(-1) ?? declared, name),
            ),
          },
        ]),
      ),
    )
    if (round === 0) faults.push(...tried.faults.values())

    for (const entry of open) {
      const { existing } = entry.trial
      entry.indexes = entry.indexes.filter(({ forms, name }) => {
        const form = tried.shapes.get(entry.trial)?.indexes.find((index) => index.name === name)
        if (!form || forms.some((earlier) => sameIndex(earlier, form))) return false
        forms.push(form)
        return existing.length > 0 && !existing.some((index) => sameIndex(index, form))
      })
    }
    open = open.filter(({ indexes }) => indexes.length > 0)
  }
  return {
    forms: new Map(all.map(({ trial, indexes }) => [trial.node, indexes.map(({ forms }) => forms)])),
    faults,
  }
}
