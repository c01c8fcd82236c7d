import { expect } from 'chai'
import { debris } from '../support/catalog'
import { describeOn } from '../support/describe-on'
import { citusDatabase, FILL, RETYPE, SALES, SUMS } from '../support/engines'
import { failure, refusal } from '../support/failure'
import { checkHistories, HISTORIES } from '../support/history-trial'
import { expectExact, incremental } from '../support/incremental'
import { deploy, handle, matview, migration, migrator, recordingLogger, synced, view } from '../support/views'

const PLACEMENTS = {
  distributed: "SELECT create_distributed_table('sale', 'shop_id')",
  reference: "SELECT create_reference_table('sale')",
  local: 'SELECT 1',
}
const OTHER = "CREATE TABLE other AS SELECT 1 AS id, 0 AS n; SELECT create_distributed_table('other', 'id')"
const MODE = "current_setting('citus.multi_shard_modify_mode')"

const cluster = (placement = PLACEMENTS.distributed) => citusDatabase(SALES, placement, FILL, OTHER)
const migrate = async (db, entities, steps, transaction = 'all') =>
  (
    await migrator(
      db,
      entities,
      steps.map((step) => migration(step)),
    )
  ).runMigrations({ transaction })

describeOn('Citus', 'PGVIEWS_TEST_CITUS_URL', () => {
  for (const [kind, placement] of Object.entries(PLACEMENTS)) {
    for (const transaction of ['all', 'each', 'none']) {
      it(`gets views on a ${kind} table past a backfill, a retype and a drop (${transaction})`, async () => {
        const db = await cluster(placement)
        const role = await db.createRole()
        const views = [
          view('listed', 'SELECT * FROM sale', { grants: { [role]: ['SELECT'] }, comment: 'All' }),
          matview('sums', SUMS, { concurrentIndex: 'id' }),
          view('best', 'SELECT * FROM sums WHERE spent > 0'),
        ]
        await deploy(db, views)
        await db.rows(
          'CREATE VIEW by_hand AS SELECT id, total FROM listed; CREATE MATERIALIZED VIEW kept AS SELECT total FROM sale; CREATE VIEW direct AS SELECT id FROM sale WHERE total > 0',
        )
        await migrate(
          db,
          views,
          [['UPDATE other SET n = 1', 'UPDATE sale SET total = 20', RETYPE], 'ALTER TABLE sale DROP note'],
          transaction,
        )
        const spent =
          'SELECT sum(spent)::int FROM best UNION ALL SELECT sum(total)::int FROM by_hand UNION ALL SELECT sum(total)::int FROM kept JOIN (SELECT 1 FROM direct LIMIT 1) one ON true'
        expect([await db.column(spent), await debris(db)]).to.deep.equal([[800, 800, 800], []])
        expect(Object.values(await deploy(db, views))).to.deep.equal(['EXISTS', 'EXISTS', 'EXISTS'])
        if (kind === 'local') return
        const copy = `SELECT pg_typeof(total)::text AS type, has_table_privilege('${role}', 'listed', 'SELECT') AS granted FROM by_hand LIMIT 1`
        expect(await db.onWorker(copy)).to.deep.equal([{ type: 'bigint', granted: true }])
      })
    }
  }

  it('syncs a materialized and a plain view together, and refreshes in parallel in each mode', async () => {
    const db = await cluster()
    const classes = (more) => [
      matview('sums', `SELECT id, spent ${more} AS spent, (SELECT ${MODE}) AS mode FROM (${SUMS}) s`, {
        concurrentIndex: 'id',
      }),
      view('listed', `SELECT total ${more} AS total, id FROM sale`),
      view('best', 'SELECT id, mode FROM sums'),
    ]
    await deploy(db, classes('+ 0'))
    await deploy(db, classes('+ 0.5'), { force: true })
    const views = await handle(db, classes('+ 0.5'))
    for (const options of [{}, { concurrently: true }, { swap: true }]) {
      await views.refresh('sums', options)
      expect(await db.column('SELECT DISTINCT mode FROM best')).to.deep.equal(['parallel'])
    }
    await views.clear()
    expect(await db.onWorker("SELECT to_regclass('listed')")).to.deep.equal([{ to_regclass: null }])
  })

  it('creates, distributes and retypes a table under views in one run', async () => {
    const db = await citusDatabase()
    const views = [view('listed', 'TABLE sale'), matview('sums', SUMS)]
    await migrate(db, views, [
      [SALES, PLACEMENTS.distributed, FILL],
      'SELECT count(*) FROM listed, sums',
      RETYPE,
    ])
    expect([
      await db.value('SELECT sum(spent)::int FROM sums'),
      await db.onWorker('SELECT count(*)::int FROM listed'),
    ]).to.deep.equal([400, [{ count: 40 }]])
  })

  it('leaves a migration parallel where no view can be in its way', async () => {
    const db = await cluster()
    const note = `CREATE TABLE seen AS SELECT ${MODE}`
    await migrate(db, [], [note])
    expect(await db.column('TABLE seen')).to.deep.equal(['parallel'])
  })

  it('lets a migration go back to parallel mode for a backfill', async () => {
    const [db, views] = [await cluster(), [view('listed', 'SELECT id, total FROM sale')]]
    await deploy(db, views)
    const backfill = [
      'SET LOCAL citus.multi_shard_modify_mode = parallel',
      'UPDATE sale SET total = 20',
      `CREATE TABLE seen AS SELECT ${MODE}`,
    ]
    await migrate(db, views, [backfill, RETYPE], 'each')
    expect([
      await db.column('TABLE seen'),
      await db.value('SELECT sum(total)::int FROM listed'),
    ]).to.deep.equal([['parallel'], 800])
  })

  it('refills the views that Citus empties when it takes their table over', async () => {
    const KEY = 'ALTER TABLE sale ADD FOREIGN KEY (shop_id) REFERENCES shop'
    const shops = 'CREATE TABLE shop (id int PRIMARY KEY); INSERT INTO shop SELECT generate_series(0, 4)'
    const views = [
      matview('sums', SUMS),
      view('listed', 'TABLE sums'),
      matview('total', 'SELECT coalesce(sum(spent), 0)::int FROM listed'),
    ]
    for (const [steps, transaction] of [
      [[KEY], 'none'],
      [[RETYPE, KEY], 'all'],
      [[KEY, RETYPE], 'each'],
      [[[KEY, "SELECT create_reference_table('sale')"]], 'all'],
      [[KEY, 'SELECT 1 / count(*) FROM sums'], 'each'],
    ]) {
      const db = await citusDatabase(SALES, FILL, shops, "SELECT create_reference_table('shop')")
      await deploy(db, views)
      await migrate(db, views, steps, transaction)
      expect(await db.column('TABLE total'), transaction).to.deep.equal([400])
    }
  })

  it('refills an emptied view before the next statement, whether or not it is declared', async () => {
    const SHOPS = `CREATE TABLE shop (id int PRIMARY KEY); INSERT INTO shop SELECT generate_series(0, 4);
      ALTER TABLE sale ADD FOREIGN KEY (shop_id) REFERENCES shop; CREATE MATERIALIZED VIEW by_hand AS ${SUMS}`
    const steps = [
      "SELECT create_reference_table('shop')",
      'CREATE TABLE copy AS TABLE by_hand',
      'CREATE UNIQUE INDEX ON by_hand (id)',
      'REFRESH MATERIALIZED VIEW CONCURRENTLY by_hand',
      PLACEMENTS.distributed,
    ]
    for (const views of [[], [matview('above', 'TABLE by_hand')]]) {
      const db = await citusDatabase(SALES, FILL, SHOPS)
      await deploy(db, views)
      await migrate(db, views, [steps])
      for (const name of ['by_hand', 'copy', ...views.map(() => 'above')])
        expect(await db.value(`SELECT sum(spent)::int FROM ${name}`), name).to.equal(400)
    }
  })

  it('refills a view beside an incremental one, and gives it back its declared index', async () => {
    const db = await citusDatabase(SALES, FILL)
    const ordinary = matview('ordinary', SUMS, { concurrentIndex: 'id' })
    await deploy(db, [incremental('sums', SUMS), ordinary])
    const steps = ["SELECT citus_add_local_table_to_metadata('sale')"]
    await migrate(db, [matview('sums', SUMS), ordinary], steps, 'none')
    for (const name of ['sums', 'ordinary'])
      expect(await db.value(`SELECT sum(spent)::int FROM ${name}`), name).to.equal(400)
    expect(await db.value("SELECT count(*)::int FROM pg_indexes WHERE tablename = 'ordinary'")).to.equal(1)
  })

  it('refills a view whose table one statement both takes over and distributes', async () => {
    const [db, views] = [await citusDatabase(SALES, FILL), [matview('sums', SUMS)]]
    await deploy(db, views)
    const both = `DO $$ BEGIN
      PERFORM citus_add_local_table_to_metadata('sale'); PERFORM create_distributed_table('sale', 'shop_id');
    END $$`
    await migrate(db, views, [both])
    expect(await db.value('SELECT sum(spent)::int FROM sums')).to.equal(400)
  })

  it('refills a view outside a transaction, after a write and after a statement that fails half-way', async () => {
    const views = [matview('sums', SUMS)]
    for (const [step, passes] of [
      ["INSERT INTO log SELECT citus_add_local_table_to_metadata('sale')::text", true],
      ["SELECT create_distributed_table_concurrently('sale', 'shop_id')", false],
    ]) {
      // Citus refuses to distribute by a column that the key lacks, but only once it has taken the table over.
      const db = await citusDatabase(
        SALES,
        FILL,
        'ALTER TABLE sale ADD UNIQUE (id); CREATE TABLE log (line text)',
      )
      await deploy(db, views)
      const run = migrate(db, views, [step], 'none')
      await (passes ? run : failure(run))
      expect(await db.column('SELECT logicalrelid::text FROM pg_dist_partition')).to.deep.equal(['sale'])
      expect(await db.value('SELECT sum(spent)::int FROM sums'), step).to.equal(400)
    }
  })

  it('leaves the rows of a view that is new, and so was not made anew', async () => {
    const db = await citusDatabase(SALES, FILL)
    const block = `DO $$ BEGIN PERFORM create_distributed_table('sale', 'shop_id');
      CREATE MATERIALIZED VIEW snapshot AS ${SUMS}; DELETE FROM sale; END $$`
    await migrate(db, [], [block])
    expect(await db.value('SELECT sum(spent)::int FROM snapshot')).to.equal(400)
  })

  it('keeps the name of a plain view that comes to read a materialized one, by way of clear', async () => {
    const db = await cluster()
    await deploy(db, [view('listed', SUMS)])
    const views = await handle(db, [matview('sums', SUMS), view('listed', 'TABLE sums')])
    await failure(views.sync({ force: true }), 'INVALID_SQL')
    await views.clear(['listed'])
    await views.sync()
    expect(await db.value('SELECT sum(spent)::int FROM listed')).to.equal(400)
  })

  it('guards a column against data loss', async () => {
    const [db, views] = [await cluster(), [view('listed', 'SELECT id, total FROM sale')]]
    await deploy(db, views)
    await failure(
      migrate(db, views, [['ALTER TABLE sale DROP total', 'ALTER TABLE sale ADD total bigint']]),
      'WOULD_LOSE_DATA',
    )
  })

  it("refuses an incremental view on its tables, and keeps one on the coordinator's own", async () => {
    for (const placement of [PLACEMENTS.distributed, PLACEMENTS.reference]) {
      const db = await cluster(placement)
      const views = await handle(db, [incremental('sums', SUMS)])
      for (const verb of ['plan', 'sync'])
        expect((await refusal(db, () => views[verb](), 'INVALID_DECLARATION')).message).to.match(
          /which Citus manages.*maxLag/,
        )
    }
    const [db, logger, classes] = [
      await cluster(PLACEMENTS.local),
      recordingLogger(),
      [incremental('sums', SUMS)],
    ]
    const views = await synced(db, classes, { logger })
    await migrate(db, classes, [RETYPE])
    await db.rows('UPDATE sale SET total = 1 WHERE id = 1')
    expect((await views.refresh())[0].mode).to.equal('incremental')
    await expectExact(db, 'sums', SUMS)
  })

  it('ends random histories as it does without the subscriber', async function () {
    this.timeout(HISTORIES * 60_000)
    const counts = await checkHistories(await cluster(), {
      setUp: ['t0', 't1'].map((table) => `SELECT create_distributed_table('${table}', 'id')`),
      // Citus does not let the sequence of a distributed table go to another table.
      adapt: (step) => (step.kind === 'replaceTable' ? { ...step, kind: 'replaceColumn' } : step),
      ownViews: /^(citus|columnar)/,
      oracle: { extra: { options: '-c citus.multi_shard_modify_mode=sequential' } },
    })
    expect(counts['as without the subscriber']).to.be.above(HISTORIES / 4)
  })
})
