// Refreshes an incremental view: by key where its logs can be trusted and that is faster, and else all keys at once.
import { isDeepStrictEqual } from 'node:util'
import type { QueryResult } from 'pg'
import { titleOf } from '../../declare/view-errors'
import type { Parts } from '../../postgres/catalog/parts'
import { catalogRead, rowsOfCatalogRead } from '../../postgres/catalog/reader'
import { ignoreStatementFault, isLockFailure, isStatementFault } from '../../postgres/session/server-errors'
import { lockTimeoutSetting, setLocally, STALL_LIMIT } from '../../postgres/sql/settings'
import type { RefreshResult } from '../../refresh/results'
import { recording } from '../../sync/apply/refresh-records'
import { type Attempt, START_OVER, type StartOver } from '../../sync/operation/attempts'
import { runSteps, succeeds } from '../../sync/operation/run-steps'
import { stepFailure } from '../../sync/operation/step-failure'
import type { ViewSession } from '../../sync/operation/view-session'
import { stepsOf } from '../../sync/plan/step'
import type { ViewNode } from '../../sync/plan/view-node'
import { readSignature, type Signature, signatureQuery } from '../catalog/signature'
import { type SavedState, saveState } from '../parts/state'
import { showRows } from '../parts/statements'
import { type Difference, type KeyOutcome, recomputeAll, recomputeKeys } from './difference'
import { marking, storingBounds, tryStoringBounds } from './marks'
import type { Outset } from './outset'
import { readPrice } from './price'
import { type Price, type Recipe, usableRecipe } from './recipe'
import { AsBuilt, forgetCachedCode } from './running'
import { type Inspection, writeRecipe } from './write-recipe'

/** `isRecorded`: the view's record has been written too. */
type Result = Pick<RefreshResult, 'mode' | 'changedKeys'> & { readonly isRecorded?: boolean }

export class IncrementalRefresh {
  private readonly session: ViewSession
  private readonly asBuilt: AsBuilt

  constructor(
    private readonly attempt: Attempt,
    private readonly node: ViewNode,
    private readonly parts: Parts,
    private readonly state: SavedState,
    private readonly outset: Outset,
  ) {
    this.session = attempt.session
    this.asBuilt = new AsBuilt(this.session, parts.owner, state, outset.settings)
  }

  /** Tries by key first, and checks the signature only afterwards: it must hold for the rows that were read. */
  async run(full = false): Promise<Result | StartOver> {
    const { session, state, asBuilt } = this
    const saved = usableRecipe(state)
    const outcome = saved && !full ? await this.byKey(saved) : undefined
    if (outcome && outcome !== 'failed') return outcome

    const now = saved && (await asBuilt.during(() => readSignature(session.read, saved.basis)))
    if (saved?.byKey && outcome !== 'failed' && isSame(now!, saved.signature)) return this.whole(saved)
    const recipe = await asBuilt.during(async () => {
      if (!saved || now!.facts !== saved.signature.facts) await forgetCachedCode(session, this.parts, state)
      return this.renewRecipe()
    })
    if (recipe === START_OVER) return recipe
    this.outset.experience.price = undefined
    const areLogsComplete = saved?.byKey && recipe.signature.facts === saved.signature.facts
    const second =
      areLogsComplete && !full && now!.paths !== saved.signature.paths && (await this.byKey(recipe))
    return second && second !== 'failed' ? second : this.whole(recipe)
  }

  /** Nothing if all keys have to be recomputed. It has `failed` if a logged value makes an expression of the key fail. */
  private async byKey(recipe: Recipe): Promise<Result | 'failed' | undefined> {
    if (!recipe.byKey) return undefined
    try {
      let price = this.outset.experience.price ?? (await this.price(recipe))
      for (;;) {
        const { outcome, result } = await this.tryKeys(recipe, price)
        if (result) return result
        this.asBuilt.takeBack()
        if (outcome.isDone || outcome.needsAll) return undefined
        const earlier = price.limits
        price = await this.price(recipe, [...Object.keys(earlier), ...outcome.patterns])
        const allowsMore = Object.entries(price.limits).some(
          ([pattern, limit]) => limit > (earlier[pattern] ?? -1),
        )
        if (!allowsMore && !outcome.hasDoubled) return undefined
      }
    } catch (error) {
      if (isStatementFault(error)) return 'failed'
      throw error
    }
  }

  /** One round trip recomputes the keys, reads the signature, and records the refresh. Without a `result`, take that back. */
  private async tryKeys(recipe: Recipe, price: Price): Promise<{ outcome: KeyOutcome; result?: Result }> {
    const { session, node, parts, outset } = this
    const sql = recomputeKeys(parts, recipe, price)
    session.dataSource.logger.logQuery(sql)
    const [attempt, ...others] = await this.asBuilt.send(
      [
        sql,
        ...catalogRead(signatureQuery(recipe.basis)),
        ...marking(parts, recipe),
        ...storingBounds(recipe),
      ],
      // With row_security off, a policy that would hide rows from a chain, and so hide keys, causes an error.
      {
        settings: { row_security: 'off' },
        afterwards: outset.recordsAlong ? [recording(session, node, outset.start)] : [],
      },
    )
    const outcome = jsonOf<KeyOutcome>(attempt!)
    if (!outcome.isDone || !isSame(rowsOfCatalogRead<Signature>(others)[0]!, recipe.signature))
      return { outcome }
    return {
      outcome,
      result: { mode: 'incremental', changedKeys: outcome.changedKeys, isRecorded: outset.recordsAlong },
    }
  }

  private async whole(recipe: Recipe): Promise<Result> {
    const { session, node, parts, state, asBuilt } = this
    const { doubt, wayOut } = recipe
    const warning = wayOut ? `, because ${doubt}. ${wayOut}` : ` until a sync has run, because ${doubt}.`
    if (doubt) session.warn(`${titleOf(node)} is recomputed whole${warning}`)
    const sql = recomputeAll(parts, recipe)
    session.dataSource.logger.logQuery(sql)
    const [difference] = await asBuilt
      .send([sql, ...marking(parts, recipe)])
      .catch((error: unknown) => Promise.reject(stepFailure({ node, sql, doing: 'refreshing' }, error)))
    if (recipe.clock) await asBuilt.during(() => tryStoringBounds(session, recipe))
    const firstRows = [showRows(node, parts, recipe.columns), `ANALYZE ${parts.rows.key}`]
    if (!state.populated) await asBuilt.during(() => runSteps(session, stepsOf(node, firstRows)))
    this.outset.experience.price = undefined
    if (recipe.byKey) await this.price(recipe).catch(ignoreStatementFault)
    return { mode: 'full', changedKeys: jsonOf<Difference>(difference!).changedKeys }
  }

  /** Asks the planner what keys cost, and remembers that. */
  private async price(recipe: Recipe, patterns = recipe.byKey!.patterns): Promise<Price> {
    const { parts, asBuilt, outset } = this
    const from = { query: parts.query.key, rows: parts.rows.key }
    const priced = { ...recipe, from, tables: recipe.basis.sources }
    const price = await readPrice((statements) => asBuilt.send(statements), priced, [...new Set(patterns)])
    // Planning has locked the tables, and a later wait for one of them must not hold the others.
    asBuilt.takeBack()
    Object.assign(outset.experience, { price, signature: JSON.stringify(recipe.signature) })
    return price
  }

  /** Triggers that can be mended are mended first, in a transaction of their own, since writers wait for its commit. */
  private async renewRecipe(): Promise<Recipe | StartOver> {
    const { attempt, session, parts, state } = this
    const { recipe, inspection } = await writeRecipe(session.read, parts, state, parts.owner)
    if (inspection.repairs.length > 0 && attempt.isFirst && attempt.mayStartOver) {
      await this.repair(inspection)
      return START_OVER
    }
    const renewed = { ...state, populated: true, recipe }
    // A change that makes a key fail may come with each refresh, and saving is DDL.
    if (!isDeepStrictEqual(JSON.parse(JSON.stringify(renewed)), state))
      await session.execute(saveState(parts, renewed))
    return recipe
  }

  /** Mends the triggers, unless a table is busy: writers would queue behind a wait. The refresh is then a full one. */
  private async repair({ repairs }: Inspection): Promise<void> {
    const tables = repairs.map(({ table }) => table.key).join(', ')
    const statements = [
      `LOCK TABLE ${tables} IN SHARE ROW EXCLUSIVE MODE NOWAIT`,
      setLocally({ ...lockTimeoutSetting(1), ...STALL_LIMIT }),
      ...repairs.flatMap((repair) => repair.statements),
    ]
    await succeeds(this.session, statements).catch((error: unknown) => {
      if (!isLockFailure(error)) throw error
    })
  }
}

function jsonOf<T>({ rows }: QueryResult): T {
  return JSON.parse(String(Object.values(rows[0])[0])) as T
}

function isSame(one: Signature, other: Signature): boolean {
  return one.facts === other.facts && one.paths === other.paths
}
