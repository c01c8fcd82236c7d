// Refreshes an incremental view: by key where its logs can be trusted and that is faster, and else all keys at once.
import { performance } from 'node:perf_hooks'
import type { QueryResult } from 'pg'
import { titleOf } from '../../declare/view-errors'
import type { Parts } from '../../postgres/catalog/parts'
import { sleep } from '../../postgres/session/clock'
import { isLockFailure, isStatementFault } from '../../postgres/session/server-errors'
import { lockTimeoutSetting, setLocally, STALL_LIMIT } from '../../postgres/sql/settings'
import type { RefreshResult } from '../../refresh/results'
import { type Attempt, START_OVER, type StartOver } from '../../sync/operation/attempts'
import { runSteps, succeeds } from '../../sync/operation/run-steps'
import { stepFailure } from '../../sync/operation/step-failure'
import type { ViewSession } from '../../sync/operation/view-session'
import { stepsOf } from '../../sync/plan/step'
import type { ViewNode } from '../../sync/plan/view-node'
import { readSignature, type Signature } from '../catalog/signature'
import { type SavedState, saveState } from '../parts/state'
import { showRows } from '../parts/statements'
import { type Difference, estimates, type KeyOutcome, recomputeAll, recomputeKeys } from './difference'
import { markIfEmpty, takeEmptyMark } from './empty-mark'
import { type Recipe, RECIPE_VERSION } from './recipe'
import { forgetCachedCode } from './running'
import { type Inspection, writeRecipe } from './write-recipe'

/** Up to this many touched keys are always recomputed one by one. */
const FEW_KEYS = 100
/** Beyond this share of all keys, recomputing them at once is faster. */
const SHARE_OF_KEYS = 0.25
/** The planner prices a look-up by index as if it went to disk, which overstates it about this many times. */
const LOOK_UP_DISCOUNT = 40

type Result = Pick<RefreshResult, 'mode' | 'changedKeys'>

export class IncrementalRefresh {
  private readonly session: ViewSession

  constructor(
    private readonly attempt: Attempt,
    private readonly node: ViewNode,
    private readonly parts: Parts,
    private readonly state: SavedState,
  ) {
    this.session = attempt.session
  }

  /** Tries by key first, and checks the signature only afterwards: it must hold for the rows that were read. */
  async run(full = false): Promise<Result | StartOver> {
    const { session, state } = this
    const saved = state.recipe?.version === RECIPE_VERSION ? state.recipe : undefined
    const outcome = saved && !full ? await this.byKey(saved) : undefined
    if (outcome && outcome !== 'failed') return { mode: 'incremental', ...outcome }

    const now = saved && (await readSignature(session.read, saved.basis))
    if (saved?.byKey && outcome !== 'failed' && isSame(now!, saved.signature)) return this.whole(saved)
    if (!saved || now!.facts !== saved.signature.facts) await forgetCachedCode(session, this.parts, state)
    const recipe = await this.renewRecipe()
    if (recipe === START_OVER) return recipe
    const areLogsComplete = saved?.byKey && recipe.signature.facts === saved.signature.facts
    const second =
      areLogsComplete && !full && now!.paths !== saved.signature.paths && (await this.byKey(recipe))
    return second && second !== 'failed' ? { mode: 'incremental', ...second } : this.whole(recipe)
  }

  /** Nothing if all keys have to be recomputed. It has `failed` if a logged value makes an expression of the key fail. */
  private async byKey(recipe: Recipe): Promise<Pick<Difference, 'changedKeys'> | 'failed' | undefined> {
    const { session, parts } = this
    const attempts = async (): Promise<Pick<Difference, 'changedKeys'> | undefined> => {
      let [patterns, limit, expectsRows] = [recipe.byKey!.patterns, FEW_KEYS, true]
      for (;;) {
        // With row_security off, a policy that would hide rows from a chain, and so hide keys, causes an error.
        const sql = recomputeKeys(parts, recipe, { patterns, limit, expectsRows })
        const attempt = await this.compute<KeyOutcome>(sql, { row_security: 'off' })
        if (attempt.needsAll) {
          if (!expectsRows || !(await takeEmptyMark(session, recipe))) return undefined
          expectsRows = false
          continue
        }
        if (attempt.isDone) {
          const holds = isSame(await readSignature(session.read, recipe.basis), recipe.signature)
          if (attempt.isEmpty) await markIfEmpty(session, parts, recipe)
          return holds ? { changedKeys: attempt.changedKeys } : undefined
        }
        patterns = [...new Set([...patterns, ...attempt.patterns])]
        if (attempt.touchedKeys > limit) limit = await this.limitFor(recipe, attempt.patterns)
        if (attempt.touchedKeys > limit) return undefined
      }
    }
    if (!recipe.byKey) return undefined
    return session
      .withRollback(attempts, Boolean)
      .catch((error: unknown) => (isStatementFault(error) ? 'failed' : Promise.reject(error)))
  }

  private async whole(recipe: Recipe): Promise<Result> {
    const { session, node, parts, state } = this
    const { doubt } = recipe
    if (doubt) session.warn(`${titleOf(node)} is recomputed whole until a sync has run, because ${doubt}.`)
    const sql = recomputeAll(parts, recipe)
    const { changedKeys, isEmpty } = await this.compute<Difference>(sql).catch((error: unknown) =>
      Promise.reject(stepFailure({ node, sql, doing: 'refreshing' }, error)),
    )
    const firstRows = [showRows(node, parts, recipe.columns), `ANALYZE ${parts.rows.key}`]
    if (isEmpty) await markIfEmpty(session, parts, recipe)
    if (!state.populated) await runSteps(session, stepsOf(node, firstRows))
    return { mode: 'full', changedKeys }
  }

  /** Triggers that can be mended are mended first, in a transaction of their own, since writers wait for its commit. */
  private async renewRecipe(): Promise<Recipe | StartOver> {
    const { attempt, session, parts, state } = this
    const { recipe, inspection } = await writeRecipe(session.read, parts, state, parts.owner)
    if (inspection.repairs.length > 0 && attempt.isFirst && attempt.mayStartOver) {
      await this.repair(inspection)
      return START_OVER
    }
    await session.execute(saveState(parts, { ...state, populated: true, recipe }))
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

  private async limitFor(recipe: Recipe, patterns: readonly string[]): Promise<number> {
    const estimate = async (sql: string): Promise<{ cost: number; rows: number }> => {
      const [plan] = await this.session.execute(`EXPLAIN ${sql}`)
      const [, cost, rows] = /\.\.([\d.]+) rows=(\d+)/.exec(firstValueOf(plan!))!
      return { cost: Math.max(1, Number(cost)), rows: Number(rows) }
    }
    let limit = Infinity
    for (const pattern of patterns) {
      const { all, one, keys } = estimates(this.parts, recipe, pattern)
      const affordable = (LOOK_UP_DISCOUNT * (await estimate(all)).cost) / (await estimate(one)).cost
      limit = Math.min(limit, affordable, SHARE_OF_KEYS * (await estimate(keys)).rows)
    }
    return Math.max(FEW_KEYS, Math.floor(limit))
  }

  /**
   * Runs a refresh's statement, waiting only briefly for each lock, and then again. After a long wait PostgreSQL might
   * find a deadlock with someone who truncates two of the view's tables, and end that writer.
   */
  private async compute<T>(sql: string, settings: Readonly<Record<string, string>> = {}): Promise<T> {
    const { session } = this
    const { lockTimeout, environment } = session
    const deadline = performance.now() + lockTimeout
    const brief = Math.min(lockTimeout, environment.deadlockTimeout / 4)
    const before = setLocally({ ...settings, ...lockTimeoutSetting(brief) })
    const after = setLocally(lockTimeoutSetting(lockTimeout))
    session.dataSource.logger.logQuery(sql)
    for (;;) {
      try {
        const [, result] = await session.savepoint(() => session.execute(`${before};\n${sql};\n${after}`))
        return JSON.parse(firstValueOf(result!)) as T
      } catch (error) {
        if (!isLockFailure(error) || performance.now() >= deadline) throw error
        await sleep(brief / 5)
      }
    }
  }
}

function firstValueOf({ rows }: QueryResult): string {
  return String(Object.values(rows[0])[0])
}

function isSame(one: Signature, other: Signature): boolean {
  return one.facts === other.facts && one.paths === other.paths
}
