// Runs a random history with and without the subscriber, and together and one by one.
import { expect } from 'chai'
import fc from 'fast-check'
import { getMetadataArgsStorage } from 'typeorm'
import { pgViews, PgViewsSubscriber } from 'pgviews-typeorm'
import { belongings, columnsOf, debris, viewNames } from './catalog'
import { classesFor, handiwork, history, perform, recreatedColumns, TABLES_SQL, viewsFor } from './histories'
import { expectExact } from './incremental'
import { migration, recordingLogger } from './views'

export const HISTORIES = Number(process.env.PGVIEWS_HISTORY_RUNS ?? 3)
const SEED = Number(process.env.PGVIEWS_HISTORY_SEED ?? 1)

const failureOf = (promise) =>
  promise.then(
    () => undefined,
    (error) => error,
  )

/** One database, set up anew for each way of running a history. */
class Trial {
  constructor(
    public db,
    public role,
    public views,
    public transaction,
    public hasAlike,
    public writer,
    public engine,
  ) {
    this.entities = classesFor(views)
  }

  async using(options, work) {
    const dataSource = await this.db.open({ entities: this.entities, logger: recordingLogger(), ...options })
    return work(dataSource).finally(() => dataSource.destroy())
  }

  sync = () => this.using({}, (dataSource) => pgViews(dataSource).sync({ force: true }))

  /** Gives the views' OIDs. */
  async reset() {
    await this.db.rows(`DROP SCHEMA public CASCADE; CREATE SCHEMA public; ${TABLES_SQL}`)
    for (const sql of this.engine.setUp ?? []) await this.db.rows(sql)
    await this.sync()
    await this.db.rows(
      `${handiwork(this.views, this.role, this.hasAlike)}; CREATE TABLE migrations (id serial, timestamp bigint, name text)`,
    )
    await this.write()
    return this.oids()
  }

  /** On a connection that stays open, and so keeps the plans of the triggers of incremental views. */
  write = () =>
    this.writer
      .query(
        `BEGIN; ${['t0', 't1'].map((table) => `INSERT INTO ${table} (id, state) VALUES (-1, 'open');`).join('')}
      UPDATE t0 SET amount = 1; DELETE FROM t1`,
      )
      .finally(() => this.writer.query('ROLLBACK'))

  oids = () => this.db.column("SELECT oid FROM pg_class WHERE relkind IN ('v', 'm') AND oid >= 16384")

  /** The names of all views and of their indexes, with their comments. */
  inventory = () =>
    this.db.rows(
      `SELECT relname, obj_description(oid) FROM pg_class WHERE oid >= 16384 AND relname ~ '^v\\d' ORDER BY 1`,
    )

  classesOf = (migrations) =>
    migrations.map((steps) =>
      migration(async (runner) => {
        for (const step of steps) await perform(runner, step, this.views, this.role)
      }),
    )

  migrate = (migrations, subscribers = [PgViewsSubscriber]) =>
    this.using(
      { migrations, subscribers, ...(subscribers.length === 0 && this.engine.oracle) },
      (dataSource) => {
        dataSource.subscribers.push({ afterTransactionCommit: this.checkReadable })
        if (subscribers.length > 0)
          dataSource.subscribers.push({
            afterTransactionCommit: ({ queryRunner }) => queryRunner.isTransactionActive || this.write(),
          })
        return dataSource.runMigrations({ transaction: this.transaction })
      },
    )

  /** Right after a commit, and so before any build. */
  checkReadable = async ({ queryRunner }) => {
    if (queryRunner.isTransactionActive) return
    const records = await this.db.column("SELECT FROM pg_class WHERE relname = 'pgviews_metadata'")
    const revived =
      records.length > 0
        ? await this.db.column('SELECT name FROM pgviews_metadata WHERE refreshed_at IS NULL')
        : []
    const empty = await this.db.column('SELECT relname::text FROM pg_class WHERE NOT relispopulated')
    // Only a view that was down, and that nobody could read before, may wait for its rows.
    expect(revived, 'empty after a commit').to.include.members(empty)
  }

  /** The history without the steps that PostgreSQL alone refuses. */
  passing = (migrations) =>
    this.using({ ...this.engine.oracle }, async (dataSource) => {
      const runner = dataSource.createQueryRunner()
      const kept = migrations.map(() => [])
      for (const [position, steps] of migrations.entries()) {
        for (const step of steps) {
          const attempt = runner.manager.transaction(() => perform(runner, step, this.views, this.role))
          if (
            await attempt.then(
              () => true,
              () => false,
            )
          )
            kept[position].push(step)
        }
      }
      await runner.release()
      return kept
    })

  /** Read without the package's help. Reading a view shows that it has a real query and its rows. */
  async outcome(only?) {
    const { db } = this
    const outcome = { debris: await debris(db), views: {}, tables: {} }
    for (const table of ['t0', 't1', 'log', ...(only ? [] : ['seen'])]) {
      outcome.tables[table] = [
        await db.rows(`TABLE ${table} ORDER BY id`),
        await db.rows(`SELECT last_value FROM ${table}_id_seq`),
      ]
    }
    await this.engine.check?.()
    const names = (await viewNames(db)).filter((name) => !this.engine.ownViews?.test(name))
    for (const name of names) await db.rows(`TABLE ${name}`)
    if (names.includes('alike'))
      expect(await db.rows('TABLE alike'), 'alike').to.deep.equal([{ id: 1, email: 'address', count: 42 }])
    outcome.hasAlike = (!only || only.includes('alike')) && names.includes('alike')
    for (const { name, sql, materialized, isIncremental } of this.views.filter((view) =>
      names.includes(view.name),
    )) {
      if (isIncremental) {
        await this.using({}, (dataSource) => pgViews(dataSource).refresh(name))
        await expectExact(db, name, sql)
      } else if (materialized) await db.rows(`REFRESH MATERIALIZED VIEW ${name}`)
      if (only && !only.includes(name)) continue
      outcome.views[name] = {
        columns: await columnsOf(db, name),
        rows: await db.rows(`TABLE ${name} ORDER BY id`),
        ...(await belongings(db, name)),
      }
    }
    return outcome
  }
}

/** Whether the guard refused the history. It may do so only for a column that is dropped and added again. */
async function keptValues(trial, migrations, error) {
  if (error?.code !== 'WOULD_LOSE_DATA') return false
  const [, column] = /^public\.email\.(\w+) holds values/.exec(error.message) ?? []
  expect(recreatedColumns(migrations), error.stack).to.include(column)
  expect(await trial.db.column(`SELECT email.${column} FROM email`)).to.deep.equal([
    { email: 'address', count: 42 }[column],
  ])
  return true
}

async function doesNoHarm(trial, migrations) {
  await trial.reset()
  const classes = trial.classesOf(await trial.passing(migrations))
  const before = await trial.reset()
  await trial.migrate(classes, [])
  // Declared views come back from a drop with all that was on them, so then only the others can be compared.
  const kept = await trial.db.column('SELECT relname::text FROM pg_class WHERE oid = ANY ($1)', [before])
  const only = trial.views.some(({ declared, name }) => declared && !kept.includes(name)) ? kept : undefined
  await trial.sync()
  const expected = await trial.outcome(only)

  await trial.reset()
  const error = await failureOf(trial.migrate(classes))
  // A hand-made view that fell with a declared one is to come back, and a later step may drop a column that it reads.
  if (
    only &&
    error?.code === 'WOULD_LOSE_OBJECT' &&
    error.view === 'public.alike' &&
    !kept.includes('alike')
  ) {
    expect(error.message).to.match(/column "?(email\.)?(email|count)\b/)
    return 'refused to lose a hand-made view'
  }
  if (await keptValues(trial, migrations, error)) return 'refused to lose values'
  if (error) throw error
  expect(await trial.outcome(only), 'as without the subscriber').to.deep.equal(expected)
  return only ? 'dropped a declared view' : 'as without the subscriber'
}

function mayDropViews({ kind, cascade, steps = [] }) {
  return (
    ['dropView', 'remakeView'].includes(kind) ||
    (cascade && kind.startsWith('replace')) ||
    steps.some(mayDropViews)
  )
}

async function isAsOneByOne(trial, migrations) {
  const classes = trial.classesOf(migrations)
  await trial.reset()
  const before = await trial.inventory()
  for (let count = 1; count <= classes.length; count++) {
    const error = await failureOf(trial.migrate(classes.slice(0, count)))
    if (!error) continue
    // The only other refusal that these steps can earn: a hand-made view or index that no longer fits.
    if (!(await keptValues(trial, migrations, error)))
      expect(error.code, error.stack).to.equal('WOULD_LOSE_OBJECT')
    return count > 2 ? isAsOneByOne(trial, migrations.slice(0, count - 1)) : 'refused'
  }
  const expected = await trial.outcome()
  // A loss that both ways of deploying share would pass the comparison below.
  if (!migrations.flat().some(mayDropViews))
    expect(await trial.inventory(), 'nothing lost').to.deep.equal(before)

  await trial.reset()
  const error = await failureOf(trial.migrate(classes))
  // Together, a drop and an add from two migrations share a transaction.
  if (await keptValues(trial, migrations, error)) return 'refused to lose values'
  if (error) throw error
  expect(await trial.outcome(), 'as one by one').to.deep.equal(expected)
  return 'as one by one'
}

/** The history with each step adapted to an engine, and with no incremental view. */
function adapted({ nodes, migrations, ...rest }, adapt) {
  const deeply = (step) => (step.steps ? { ...step, steps: step.steps.map(deeply) } : adapt(step))
  return {
    ...rest,
    nodes: nodes.map((node) => ({ ...node, keyed: false })),
    migrations: migrations.map((steps) => steps.map(deeply)),
  }
}

/**
 * Gives how many histories ended in which way. An `engine` may add statements to the `setUp` of the tables, `adapt` each
 * step, give options for the `oracle`'s data source, and `check` its own objects after each run.
 */
export async function checkHistories(db, engine = {}) {
  const [role, writer] = [await db.createRole(), await db.connect()]
  const counts = { incremental: 0 }
  await fc.assert(
    fc.asyncProperty(
      engine.adapt ? history.map((given) => adapted(given, engine.adapt)) : history,
      async ({ nodes, migrations, transaction, hasAlike }) => {
        const { tables } = getMetadataArgsStorage()
        const known = tables.length
        const trial = new Trial(db, role, viewsFor(nodes), transaction, hasAlike, writer, engine)
        if (trial.views.some(({ isIncremental }) => isIncremental)) counts.incremental++
        for (const check of [doesNoHarm, isAsOneByOne]) {
          const outcome = await check(trial, migrations)
          counts[outcome] = (counts[outcome] ?? 0) + 1
        }
        // TypeORM never forgets a class, and searches all of them for each data source.
        tables.length = known
      },
    ),
    { seed: SEED, numRuns: HISTORIES, endOnFailure: true, includeErrorInReport: true },
  )
  console.log(`      ${HISTORIES} histories: ${JSON.stringify(counts)}`)
  return counts
}
