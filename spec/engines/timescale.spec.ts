import { expect } from 'chai'
import { describeOn } from '../support/describe-on'
import { FILL, RETYPE, SALES, SUMS, timescaleDatabase } from '../support/engines'
import { failure, refusal } from '../support/failure'
import { adoptingProject } from '../support/generating'
import { checkHistories, HISTORIES } from '../support/history-trial'
import { expectExact, incremental } from '../support/incremental'
import {
  deploy,
  handle,
  matview,
  migration,
  migrator,
  recordingLogger,
  statuses,
  synced,
  view,
} from '../support/views'

const HYPERTABLE = "SELECT create_hypertable('sale', 'at')"
const WEEKLY =
  "SELECT time_bucket('7 days', at) AS week, shop_id AS id, sum(total) AS spent FROM sale GROUP BY 1, 2"

const aggregated = () =>
  timescaleDatabase(
    SALES,
    HYPERTABLE,
    FILL,
    `CREATE MATERIALIZED VIEW weekly WITH (timescaledb.continuous) AS ${WEEKLY}`,
  )
const migrate = async (db, entities, steps) =>
  (await migrator(db, entities, [migration(steps)])).runMigrations()

/** The aggregate still keeps its rows, and still follows its table. */
async function expectAggregate(db) {
  const spent = () => db.value('SELECT sum(spent)::int FROM weekly')
  const before = await spent()
  await db.rows("INSERT INTO sale (id, shop_id, total, at) VALUES (99, 1, 7, '2024-01-10')")
  const stale = await spent()
  await db.rows("CALL refresh_continuous_aggregate('weekly', NULL, NULL)")
  expect([stale, await spent()]).to.deep.equal([before, before + 7])
}

describeOn('TimescaleDB', 'PGVIEWS_TEST_TIMESCALE_URL', () => {
  it('gets declared views past a migration, beside and above an aggregate', async () => {
    const db = await aggregated()
    const views = [
      view('notes', 'SELECT id, note FROM sale'),
      matview('both', 'SELECT note, spent FROM notes JOIN weekly USING (id)'),
      view('weekly', undefined),
    ]
    await deploy(db, views)
    await migrate(db, views, [
      'ALTER TABLE sale ADD extra int',
      'ALTER TABLE sale ALTER note TYPE varchar(9)',
      'DROP INDEX by_shop',
    ])
    expect(await db.column('SELECT DISTINCT pg_typeof(note)::text FROM "both"')).to.deep.equal([
      'character varying',
    ])
    const found = await handle(db, views)
    await found.refresh('both', { swap: true })
    expect(statuses(await found.plan())).to.deep.equal({ notes: 'EXISTS', both: 'EXISTS' })
    await expectAggregate(db)
  })

  it("fails a retype under an aggregate with the server's own error", async () => {
    const [db, views] = [await aggregated(), [view('totals', 'SELECT total FROM sale')]]
    await deploy(db, views)
    expect((await refusal(db, () => migrate(db, views, RETYPE))).message).to.match(
      /cannot alter type of a column used by a view/,
    )
    await expectAggregate(db)
  })

  it('refuses to make a view anew under an aggregate, and lets a CASCADE take the aggregate whole', async () => {
    const SHOP = 'CREATE TABLE shop AS SELECT n AS id, n::text AS name FROM generate_series(0, 4) n'
    const db = await timescaleDatabase(SALES, HYPERTABLE, FILL, SHOP)
    const views = [matview('shops', 'TABLE shop')]
    const found = await synced(db, views)
    await db.rows(`CREATE MATERIALIZED VIEW weekly WITH (timescaledb.continuous, timescaledb.materialized_only = false) AS
      SELECT time_bucket('7 days', at), name, sum(total) FROM sale JOIN shops ON shops.id = shop_id GROUP BY 1, 2`)
    for (const attempt of [
      () => found.plan({ rebuild: true }),
      () => found.refresh('shops', { swap: true }),
      () => migrate(db, views, 'ALTER TABLE shop ALTER name TYPE varchar'),
    ])
      expect((await refusal(db, attempt, 'WOULD_LOSE_OBJECT')).message).to.contain('continuous aggregate')
    await migrate(db, views, ['DROP TABLE shop CASCADE', SHOP, RETYPE])
    expect(
      await db.column(
        "SELECT relname FROM pg_class WHERE relname ~ '^(_direct_view|_partial_view|weekly|shops$)'",
      ),
    ).to.deep.equal(['shops'])
  })

  it('neither replaces, clears nor generates an aggregate', async () => {
    const db = await aggregated()
    const views = await handle(db, [view('weekly', WEEKLY)])
    for (const attempt of [() => views.plan(), () => views.sync({ force: true }), () => views.clear()])
      expect((await refusal(db, attempt, 'INVALID_DECLARATION')).message).to.contain('synchronize: false')
    await db.rows('CREATE VIEW best AS SELECT id FROM weekly')
    expect(statuses(await adoptingProject(db).json('generate'))).to.deep.equal({
      weekly: 'SKIPPED',
      best: 'GENERATED',
    })
    await expectAggregate(db)
  })

  it('refuses an incremental view on a hypertable, and says the same of a table that becomes one', async () => {
    const [db, logger] = [await timescaleDatabase(SALES), recordingLogger()]
    const views = await synced(db, [incremental('sums', SUMS)], { logger })
    await db.rows(HYPERTABLE)
    expect((await failure(views.plan(), 'INVALID_DECLARATION')).message).to.match(
      /hypertable.*continuous aggregate.*maxLag/,
    )
    await db.rows(FILL)
    await views.refresh()
    await expectExact(db, 'sums', SUMS)
    expect(logger.text()).to.match(/recomputed whole, because .*hypertable.*maxLag/)
    await deploy(db, [matview('sums', SUMS)], { force: true })
    expect(await db.column("SELECT tgname FROM pg_trigger WHERE tgname LIKE 'pgviews%'")).to.deep.equal([])
  })

  it('ends random histories as it does without the subscriber', async function () {
    this.timeout(HISTORIES * 60_000)
    const db = await timescaleDatabase()
    const counts = await checkHistories(db, {
      setUp: [
        ...['t0', 't1'].map(
          (table) =>
            `SELECT create_hypertable('${table}', 'id', chunk_time_interval => 3, migrate_data => true)`,
        ),
        "CREATE FUNCTION latest() RETURNS int STABLE RETURN 1000; SELECT set_integer_now_func('t0', 'latest')",
        'CREATE MATERIALIZED VIEW counted WITH (timescaledb.continuous) AS SELECT time_bucket(2, id), count(*) FROM t0 GROUP BY 1',
      ],
      // The aggregate stops whatever would replace its table.
      adapt: (step) => (step.kind === 'replaceTable' ? { ...step, table: 't1' } : step),
      ownViews: /timescale/,
      async check() {
        await db.rows("CALL refresh_continuous_aggregate('counted', NULL, NULL)")
        expect(await db.value('SELECT sum(count) = (SELECT count(*) FROM t0) FROM counted')).to.equal(true)
      },
    })
    expect(counts['as without the subscriber']).to.be.above(HISTORIES / 4)
  })
})
