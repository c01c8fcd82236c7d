import { expect } from 'chai'
import { pgViews } from 'pgviews-typeorm'
import { migrate, steps } from '../../support/migrating'
import { configFile, createProject, start } from '../../support/project'
import {
  createGate,
  deploy,
  handle,
  itemDatabase,
  matview,
  recordingLogger,
  statuses,
  view,
} from '../../support/views'

describe('an unchanged sync', () => {
  let db
  const declare = () => [
    view('top', 'SELECT id, twice(id) FROM stored'),
    view('every', "SELECT * FROM item WHERE size <> 'small' AND now() > 'epoch'", { securityBarrier: true }),
    view('fields', 'SELECT ((pair()).one).*'),
    matview('stored', 'SELECT id FROM item', {
      concurrentIndex: 'id',
      indexes: [{ name: 'recent', on: 'id DESC', where: 'id > 1' }],
    }),
  ]
  const ddlCount = () => db.value('SELECT last_value::int FROM watch.ddl')

  /** A sequence is not rolled back, so it counts trials too. */
  async function expectOnlyReads(entities = declare(), options = {}) {
    const planned = await (await handle(db, entities)).plan(options)
    const before = await ddlCount()
    const [results, transactionId] = await (
      await db.open({ entities })
    ).transaction(async (manager) => [
      await pgViews(manager).sync(options),
      (await manager.query('SELECT pg_current_xact_id_if_assigned() AS id'))[0].id,
    ])
    expect([(await ddlCount()) - before, transactionId, results]).to.deep.equal([0, null, planned])
  }

  beforeEach(async () => {
    db = await itemDatabase(`CREATE TYPE size AS ENUM ('small', 'large'); ALTER TABLE item ADD size size;
      CREATE FUNCTION twice(bigint) RETURNS bigint RETURN $1 * 2; CREATE SCHEMA far;
      CREATE TYPE far.spot AS (x int); CREATE DOMAIN far.place AS far.spot; CREATE TYPE couple AS (one far.place, two int);
      CREATE FUNCTION pair() RETURNS couple LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END';
      CREATE SCHEMA watch; CREATE SEQUENCE watch.ddl; SELECT nextval('watch.ddl');
      CREATE FUNCTION watch.count() RETURNS event_trigger LANGUAGE plpgsql AS $$ BEGIN PERFORM nextval('watch.ddl'); END $$;
      CREATE EVENT TRIGGER count_ddl ON ddl_command_start EXECUTE FUNCTION watch.count()`)
    await deploy(db, declare())
  })

  for (const [what, happen] of Object.entries({
    nothing: () => {},
    'writes, a vacuum and grants': async () => {
      await db.rows(
        'INSERT INTO item VALUES (4); GRANT SELECT ON every, stored TO PUBLIC; CREATE INDEX ON item (name)',
      )
      await db.rows('VACUUM FULL ANALYZE')
    },
    'DDL on other things': () =>
      db.rows(
        'CREATE TABLE other (id int); CREATE TYPE mood AS ENUM (); CREATE VIEW by_hand AS TABLE top; CREATE INDEX ON stored (id)',
      ),
    'refreshes in each mode': async () => {
      for (const mode of [{}, { concurrently: true }, { swap: true }])
        await (await handle(db, declare())).refresh('stored', mode)
    },
    "another tenant's first sync": async () => {
      await db.rows('CREATE SCHEMA tenant; CREATE TABLE tenant.item (LIKE item)')
      await deploy(db, declare(), {}, { schema: 'tenant' })
    },
    'a migration and its closing sync': () =>
      migrate(db, declare(), steps('ALTER TABLE item ALTER id TYPE bigint')),
  })) {
    it(`runs no DDL, takes no transaction ID and answers as a plan does, after ${what}`, async () => {
      await happen()
      await expectOnlyReads()
    })
  }

  it('reports orphans, and still prunes or rebuilds when it is asked to', async () => {
    const rest = declare().slice(1)
    await deploy(db, rest)
    await expectOnlyReads(rest)
    await expectOnlyReads(rest, { update: false })
    expect(await deploy(db, rest, { prune: true })).to.include({ top: 'DROPPED' })
    expect(await deploy(db, rest, { rebuild: true })).to.include({ stored: 'UPDATED' })
  })

  for (const [what, name, sql] of [
    ['a hand edit', 'every', 'CREATE OR REPLACE VIEW every WITH (security_barrier) AS TABLE item'],
    ['a drop', 'top', 'DROP VIEW top'],
    ['a renamed column of a view', 'top', 'ALTER VIEW top RENAME twice TO double'],
    ['a new column under *', 'every', 'ALTER TABLE item ADD stock int'],
    ['a new field under *', 'fields', 'ALTER TYPE far.spot ADD ATTRIBUTE y int'],
    ['a changed option', 'every', 'ALTER VIEW every RESET (security_barrier)'],
    ['a dropped index', 'stored', 'DROP INDEX recent'],
    ['an emptied view', 'stored', 'REFRESH MATERIALIZED VIEW stored WITH NO DATA'],
    ['a function that fits better', 'top', 'CREATE FUNCTION twice(int) RETURNS bigint RETURN 0'],
    ['a replaced table', 'stored', 'ALTER TABLE item RENAME TO old; CREATE TABLE item (LIKE old)'],
    [
      'a table earlier on the search path',
      'every',
      "DO $$ BEGIN EXECUTE format('CREATE SCHEMA %I; CREATE TABLE %1$I.item (LIKE item)', current_user); END $$",
    ],
    [
      'enum labels that trade places',
      'every',
      "ALTER TYPE size RENAME VALUE 'small' TO 'tiny'; ALTER TYPE size RENAME VALUE 'large' TO 'small'",
    ],
  ]) {
    it(`is not what follows ${what}`, async () => {
      await db.rows(sql)
      const planned = statuses(await (await handle(db, declare())).plan({ force: true }))
      expect(planned[name]).to.not.equal('EXISTS')
      expect(await deploy(db, declare(), { force: true })).to.deep.equal(planned)
      await expectOnlyReads()
    })
  }

  it('is not what follows the first fill of a source', async () => {
    const entities = [
      matview('lazy', 'SELECT id FROM item', { withData: false }),
      matview('eager', 'TABLE lazy'),
    ]
    await deploy(db, entities, { prune: true })
    await (await handle(db, entities)).refresh('lazy', { swap: true })
    expect([(await deploy(db, entities)).eager, await db.column('TABLE eager')]).to.deep.equal([
      'UPDATED',
      [1, 2, 3],
    ])
  })

  it('is not what follows a hand edit that a swap has carried over', async () => {
    await db.rows('CREATE OR REPLACE VIEW top AS SELECT id, 0::bigint AS twice FROM stored')
    await (await handle(db, declare())).refresh('stored', { swap: true })
    expect(await deploy(db, declare())).to.include({ top: 'UPDATED' })
  })

  it('is not what a parameter, or a literal of the current time, makes of the same text', async () => {
    const declareWith = (least) => [
      view('dear', () => ({ query: 'SELECT id FROM item WHERE price > $1', parameters: [least] })),
    ]
    const frozen = [view('frozen', "SELECT 'now'::timestamptz AS at")]
    for (const [first, second] of [
      [declareWith(1), declareWith(2)],
      [frozen, frozen],
    ]) {
      await deploy(db, first, { prune: true })
      expect(Object.values(await deploy(db, second))).to.deep.equal(['UPDATED'])
    }
  })

  it('does not wait for a refresh', async () => {
    const gate = await createGate(db)
    const entities = [matview('slow', 'SELECT gate()')]
    const views = await handle(db, entities)
    await views.sync({ prune: true })
    await gate.close()
    const refreshed = views.refresh()
    await gate.reached()
    expect(await deploy(db, entities)).to.deep.equal({ slow: 'EXISTS' })
    await gate.open()
    await refreshed
  })

  it('does not load the parser, after migrations with nothing pending either', async () => {
    const more =
      'subscribers: [PgViewsSubscriber], migrationsRun: true, migrations: [class Nothing1700000000000 { up = async () => {} }]'
    const script = `${configFile(db.url, { ids: { sql: 'SELECT id FROM item' } }, more)}
      module.exports.initialize().then((source) => source.destroy()).then(() =>
        console.log(Object.keys(require.cache).some((file) => file.includes('libpg-query'))))`
    const { folder } = createProject({ 'main.js': script })
    const boot = async () => (await start(process.execPath, ['main.js'], { cwd: folder }).done).output.trim()
    expect([await boot(), await boot()]).to.deep.equal(['true', 'false'])
  })

  describe("on the first release's table, which has no column for fingerprints,", () => {
    const hasColumn = () => db.value("SELECT count(*) > 0 FROM pg_attribute WHERE attname = 'fingerprint'")
    beforeEach(() => db.rows('ALTER TABLE pgviews_metadata DROP fingerprint'))

    it('only reads from the second time on', async () => {
      await deploy(db, declare())
      await expectOnlyReads()
    })

    it('adds no column that would stop a logical subscriber', async () => {
      await db.rows('CREATE PUBLICATION everything FOR ALL TABLES')
      expect([new Set(Object.values(await deploy(db, declare()))), await hasColumn()]).to.deep.equal([
        new Set(['EXISTS']),
        false,
      ])
    })
  })

  it('follows a first one that tells subscribers, once, which table to create', async () => {
    await db.rows('DROP TABLE pgviews_metadata; CREATE PUBLICATION everything FOR ALL TABLES')
    const logger = recordingLogger()
    await deploy(db, declare(), {}, { logger })
    await deploy(db, [view('added', 'SELECT 1')], {}, { logger })
    expect(logger.messages).to.have.length(1)
    const columns = () =>
      db.column(
        "SELECT attname::text FROM pg_attribute WHERE attrelid = 'pgviews_metadata'::regclass ORDER BY 1",
      )
    const before = await columns()
    await db.rows(
      `DROP TABLE pgviews_metadata; ${/publication everything.*(CREATE TABLE .*)/.exec(logger.text())[1]}`,
    )
    expect(await columns()).to.deep.equal(before)
  })
})
