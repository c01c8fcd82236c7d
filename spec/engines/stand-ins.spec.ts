// A stock server with the catalog rows and the refusals of Citus, TimescaleDB and PostGIS, so that no engine is needed.
import { expect } from 'chai'
import { createDatabase } from '../support/database'
import { FILL, RETYPE, SALES, SUMS } from '../support/engines'
import { failure, refusal } from '../support/failure'
import { adoptingProject } from '../support/generating'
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

const migrate = async (db, entities, steps) =>
  (await migrator(db, entities, [migration(steps)])).runMigrations()

const refusing = (condition) => `
  CREATE FUNCTION refuse() RETURNS event_trigger LANGUAGE plpgsql AS $$ BEGIN
    IF ${condition} THEN RAISE 'the engine refuses %', tg_tag; END IF; END $$;
  CREATE EVENT TRIGGER engine ON ddl_command_end WHEN TAG IN ('CREATE VIEW', 'ALTER VIEW', 'DROP VIEW') EXECUTE FUNCTION refuse()`

describe('a view that an extension keeps', () => {
  const WEEKLY = 'SELECT id, spent FROM engine.stored UNION ALL SELECT shop_id, total FROM sale'
  const aggregated = () =>
    createDatabase(`${SALES}; ${FILL}; CREATE SCHEMA engine; ALTER EXTENSION plpgsql ADD SCHEMA engine;
      CREATE TABLE engine.stored (id int, spent int); CREATE VIEW engine.direct AS ${SUMS}; CREATE VIEW weekly AS ${WEEKLY};
      ${refusing("EXISTS (SELECT FROM pg_event_trigger_ddl_commands() WHERE object_identity IN ('public.weekly', 'engine.direct'))")}`)

  it('is neither locked nor lifted, while declared views beside and above it are', async () => {
    const [db, views] = [
      await aggregated(),
      [view('notes', 'SELECT note, spent FROM sale JOIN weekly USING (id)'), view('weekly', undefined)],
    ]
    await deploy(db, views)
    await migrate(db, views, [
      'ALTER TABLE sale ADD extra int',
      'ALTER TABLE sale ALTER note TYPE varchar(9)',
    ])
    expect(await db.column('SELECT DISTINCT pg_typeof(note)::text FROM notes')).to.deep.equal([
      'character varying',
    ])
    expect((await refusal(db, () => migrate(db, views, RETYPE))).message).to.match(
      /cannot alter type of a column/,
    )
  })

  it('is neither replaced, cleared nor generated', async () => {
    const db = await aggregated()
    const views = await handle(db, [view('weekly', WEEKLY)])
    for (const attempt of [() => views.plan(), () => views.sync({ force: true }), () => views.clear()])
      expect((await refusal(db, attempt, 'INVALID_DECLARATION')).message).to.contain('synchronize: false')
    expect(statuses(await adoptingProject(db).json('generate'))).to.deep.equal({ weekly: 'SKIPPED' })
  })

  it('keeps a declared view beneath it from being made anew, and stays dropped after a CASCADE', async () => {
    const [db, views] = [await aggregated(), [matview('shops', 'TABLE shop')]]
    const SHOP = 'CREATE TABLE shop AS SELECT 1 AS id'
    await db.rows(SHOP)
    const found = await synced(db, views)
    await db.rows('CREATE VIEW engine.joined AS TABLE shops')
    for (const attempt of [
      () => found.plan({ rebuild: true }),
      () => found.refresh('shops', { swap: true }),
      () => migrate(db, views, 'ALTER TABLE shop ALTER id TYPE bigint'),
    ])
      expect((await refusal(db, attempt, 'WOULD_LOSE_OBJECT')).message).to.contain('continuous aggregate')
    await migrate(db, views, ['DROP TABLE shop CASCADE', SHOP])
    expect(await db.rows("SELECT id, to_regclass('engine.joined') FROM shops")).to.deep.equal([
      { id: 1, to_regclass: null },
    ])
  })

  it("is not one that a sync made on a table in the extension's schema", async () => {
    const [db, views] = [await aggregated(), [view('mine', 'SELECT spent, note FROM engine.stored, sale')]]
    await deploy(db, views)
    await migrate(db, views, 'ALTER TABLE sale ALTER note TYPE varchar(9)')
    expect(await deploy(db, [view('mine', 'SELECT spent, note, at FROM engine.stored, sale')])).to.deep.equal(
      { mine: 'UPDATED' },
    )
  })
})

describe('a table that an extension manages', () => {
  const MODE = "coalesce(current_setting('citus.multi_shard_modify_mode', true), '')"
  const MANAGE = `INSERT INTO pg_depend SELECT 'pg_class'::regclass, 'sale'::regclass, 0, tableoid, oid, 0, 'n' FROM pg_extension`
  /** Once a transaction has called `shards()` in parallel mode, it can change no view. */
  const distributed = () =>
    createDatabase(`${SALES}; ${FILL}; ${MANAGE};
      CREATE FUNCTION shards() RETURNS text LANGUAGE sql AS $$ SELECT set_config('engine.mode', 'ran ' || ${MODE}, true) $$;
      ${refusing("current_setting('engine.mode', true) = 'ran '")}`)

  it('has its views changed in sequential transactions, and refreshed in parallel ones', async () => {
    const db = await distributed()
    const classes = (total) => [
      view('listed', `SELECT ${total} FROM sale`),
      matview('sums', `SELECT sum(${total}), shards() FROM sale`),
    ]
    await deploy(db, classes('total'))
    await migrate(db, classes('total'), ['SELECT shards()', RETYPE])
    await deploy(db, classes('total + 0'), { force: true })
    const views = await handle(db, classes('total + 0'))
    for (const options of [{}, { swap: true }]) {
      await views.refresh('sums', options)
      expect(await db.column('SELECT shards FROM sums')).to.deep.equal(['ran '])
    }
  })

  it('refills the materialized views that the engine made anew when it took the table over, and no other', async () => {
    const TOTAL = 'SELECT coalesce(sum(total), 0)::int AS total FROM sale'
    const MAKE = `CREATE MATERIALIZED VIEW total AS ${TOTAL}; CREATE MATERIALIZED VIEW above AS TABLE total`
    const db = await distributed()
    await db.rows(`${MAKE}; CREATE MATERIALIZED VIEW snapshot AS ${TOTAL}; UPDATE sale SET total = total + 1;
      SET allow_system_table_mods = on; CREATE TABLE pg_catalog.pg_dist_partition (logicalrelid regclass);
      CREATE FUNCTION take_over() RETURNS void LANGUAGE plpgsql AS $$ BEGIN
        DROP MATERIALIZED VIEW above, total; CREATE TEMP TABLE shard AS TABLE sale; DELETE FROM sale;
        ${MAKE}; INSERT INTO sale TABLE shard; INSERT INTO pg_dist_partition VALUES ('sale');
      END $$`)
    await migrate(db, [], ['SELECT take_over()', 'CREATE TABLE copy AS TABLE above'])
    for (const name of ['total', 'above', 'copy']) expect(await db.value(`TABLE ${name}`), name).to.equal(440)
    expect(await db.value('TABLE snapshot')).to.equal(400)
  })

  it('makes a migration sequential only if there is a view', async () => {
    const db = await distributed()
    await migrate(db, [], `CREATE TABLE seen AS SELECT ${MODE} AS mode`)
    await db.rows('CREATE VIEW by_hand AS SELECT total FROM sale')
    await migrate(db, [], [`INSERT INTO seen SELECT ${MODE}`, 'SELECT shards()', RETYPE])
    expect(await db.column('TABLE seen')).to.deep.equal(['', 'sequential'])
  })

  for (const [kind, sql, words] of [
    ['managed', MANAGE, /which the extension plpgsql manages.*maxLag/],
    [
      'a hypertable',
      `CREATE SCHEMA _timescaledb_catalog; CREATE TABLE _timescaledb_catalog.hypertable AS SELECT 'public' AS schema_name, 'sale' AS table_name`,
      /hypertable of TimescaleDB.*maxLag/,
    ],
  ]) {
    it(`can have no incremental view once it is ${kind}, and each message gives the way out`, async () => {
      const [db, logger] = [await createDatabase(`${SALES}; ${FILL}`), recordingLogger()]
      const views = await synced(db, [incremental('sums', SUMS)], { logger })
      await db.rows(`${sql}; TRUNCATE sale`)
      expect((await refusal(db, () => views.plan(), 'INVALID_DECLARATION')).message).to.match(words)
      await views.refresh()
      await expectExact(db, 'sums', SUMS)
      expect(logger.text()).to.match(words).and.not.to.contain('until a sync')
    })
  }
})

describe("an extension's functions in an incremental view", () => {
  const FUNCTIONS = `CREATE FUNCTION hint(internal) RETURNS internal LANGUAGE internal AS 'textlike_support';
    CREATE FUNCTION fits(text, text) RETURNS boolean LANGUAGE internal IMMUTABLE STRICT SUPPORT hint AS 'textlike';
    CREATE FUNCTION add(int, int) RETURNS int LANGUAGE internal STRICT AS 'int4pl'; CREATE AGGREGATE added(int) (SFUNC = add, STYPE = int)`
  const QUERY = "SELECT shop_id AS id, added(total) FROM sale WHERE fits(note, 'n%') GROUP BY 1"

  it('may have planner support, and be an aggregate of compiled parts with no label', async () => {
    const db = await createDatabase(`${SALES}; ${FILL}; ${FUNCTIONS}`)
    const views = await handle(db, [incremental('sums', QUERY)])
    expect((await failure(views.plan(), 'INVALID_DECLARATION')).message)
      .to.contain('add(integer,integer)')
      .and.not.to.contain('hint')
    await db.rows('ALTER EXTENSION plpgsql ADD AGGREGATE added(int)')
    await views.sync()
    await db.rows("UPDATE sale SET note = 'other' WHERE id = 1")
    expect((await views.refresh())[0].mode).to.equal('incremental')
    await expectExact(db, 'sums', QUERY)
  })
})
