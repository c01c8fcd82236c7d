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

/** An index, with the forms in which PostgreSQL has printed it so far. */
interface Printing {
  readonly trial: IndexedTrial
  readonly index: DeclaredIndex | Index
  readonly forms: Index[]
  /** The indexes that one of the forms may turn out to be. */
  readonly sought: readonly Index[]
}

function hasFound({ forms, sought }: Printing): boolean {
  return forms.some((form) => sought.some((index) => sameIndex(index, form)))
}

/** Creates each index, and again from its printed form, until that is a sought one or stops changing. Gives the faults. */
async function print(session: ViewSession, printings: readonly Printing[]): Promise<PgViewsError[]> {
  const faults: PgViewsError[] = []
  let open = printings
  for (let round = 0; round <= MAX_ROUND_TRIPS && open.length > 0; round++) {
    const byView = new Map(open.map(({ trial }) => [trial, { name: trial.view, steps: [] as Step[] }]))
    const names = open.map(({ trial, index, forms }) => {
      const { name } = trialName(trial.view.schema)
      byView.get(trial)!.steps.push(trialStep(trial, forms.at(-1) ?? index, name))
      return name
    })
    const tried = await runTrials(session, byView)
    if (round === 0) faults.push(...tried.faults.values())
    open = open.filter((printing, at) => {
      const { trial, forms, sought } = printing
      const form = tried.shapes.get(trial)?.indexes.find(({ name }) => name === names[at])
      if (!form || forms.some((earlier) => sameIndex(earlier, form))) return false
      forms.push(form)
      return sought.length > 0 && !hasFound(printing)
    })
  }
  return faults
}

/** Creates the declared indexes on trial views, and gives by view every form in which each may be printed. */
export async function indexForms(
  session: ViewSession,
  trials: readonly IndexedTrial[],
): Promise<{ forms: Map<ViewNode, Index[][]>; faults: PgViewsError[] }> {
  const byView = trials.map((trial) =>
    trial.node.declared!.indexes.map((index): Printing => ({
      trial,
      index,
      forms: [],
      sought: trial.existing,
    })),
  )
  const faults = await print(session, byView.flat())
  // A declaration may have been copied from the print of the existing index, and so be one round trip ahead of it.
  const namesakes = byView.flat().flatMap((declared) => {
    const { trial, forms } = declared
    const index = trial.existing.find(({ name }) => name === declared.index.name)
    return index && forms.length > 0 && !hasFound(declared) ? { trial, index, forms: [], sought: forms } : []
  })
  await print(session, namesakes)
  for (const { index, sought } of namesakes.filter(hasFound))
    sought.push({ ...index, tablespace: sought[0]!.tablespace })
  const forms = byView.map((printings, at) => [trials[at]!.node, printings.map((one) => one.forms)] as const)
  return { forms: new Map(forms), faults }
}
