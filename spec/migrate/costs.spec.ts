import { expect } from 'chai'
import { pgViews } from 'pgviews-typeorm'
import { columnsOf, LOCKS } from '../support/catalog'
import { migrate, replaceEnum, RETYPE, SIZES, someoneWaits, steps } from '../support/migrating'
import { createGate, deploy, itemDatabase, matview, synced, until, view } from '../support/views'

/** How many queries reach the server while these steps run, the package's own among them. */
async function roundTrips(runner, list) {
  const { connection } = await runner.connect()
  let count = 0
  const note = () => count++
  connection.on('readyForQuery', note)
  for (const sql of list) await runner.query(sql)
  connection.off('readyForQuery', note)
  return count
}

const times = (count, piece) => Array.from({ length: count }, (_, n) => piece(n)).flat()

/** A sequence is not rolled back, so it counts every copy of a view's rows. */
const COUNT_COPIES = `CREATE SEQUENCE copies MINVALUE 0; SELECT nextval('copies');
  CREATE FUNCTION count_copy() RETURNS event_trigger LANGUAGE plpgsql AS $$ BEGIN
    PERFORM nextval('public.copies') FROM pg_event_trigger_ddl_commands() WHERE object_identity ~ 'stand_in'; END $$;
  CREATE EVENT TRIGGER count_copy ON ddl_command_end WHEN TAG IN ('CREATE MATERIALIZED VIEW') EXECUTE FUNCTION count_copy();`

describe('a migration pays only for a view that is in its way', () => {
  const entities = [view('priced', 'SELECT id, price FROM item'), matview('stored', 'TABLE priced')]
  let db
  beforeEach(async () => {
    db = await itemDatabase(`CREATE TABLE tag (id serial, name text); ${SIZES} ${COUNT_COPIES}
      CREATE FUNCTION run(command text) RETURNS void LANGUAGE plpgsql AS 'BEGIN EXECUTE command; END';
      CREATE FUNCTION audit() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN EXECUTE 'SELECT 1'; RETURN NEW; END $$;
      CREATE TRIGGER audit BEFORE UPDATE ON item FOR EACH ROW EXECUTE FUNCTION audit()`)
    await deploy(db, entities)
  })
  const copies = () => db.value('SELECT last_value::int FROM copies')

  for (const [what, each, list] of [
    [
      'backfills with WITH',
      1,
      () => 'WITH batch AS (SELECT 1) UPDATE item SET price = 0 WHERE id IN (TABLE batch)',
    ],
    ['blocks that only write', 1, () => "DO $$ BEGIN INSERT INTO tag (name) VALUES ('a'); END $$"],
    [
      'functions and writes',
      1,
      (n) => [`CREATE FUNCTION f${n}() RETURNS text RETURN 'a'`, `INSERT INTO tag (name) VALUES (f${n}())`],
    ],
    [
      'tables with triggers and keys',
      1,
      (n) => [
        `CREATE TABLE t${n} (id int PRIMARY KEY, parent int REFERENCES t${n} ON DELETE CASCADE)`,
        `CREATE TRIGGER same BEFORE UPDATE ON t${n} FOR EACH ROW EXECUTE FUNCTION suppress_redundant_updates_trigger()`,
        `INSERT INTO t${n} VALUES (1)`,
        `ALTER TABLE t${n} ALTER parent TYPE bigint`,
      ],
    ],
    ['calls of a function that executes SQL', 4, () => "SELECT run('UPDATE tag SET name = NULL')"],
  ]) {
    it(`so ${what} take ${each} round trips each`, async () => {
      const [first, rest] = [times(2, (n) => list(n + 100)), times(10, list)]
      let count
      await migrate(
        db,
        entities,
        steps(...first, async (runner) => (count = await roundTrips(runner, rest))),
      )
      expect(count).to.equal(each * rest.length)
    })
  }

  it('and still steps aside for a harmless function that is later given DDL', async () => {
    const define = (body) =>
      `CREATE OR REPLACE FUNCTION work() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN ${body} RETURN NULL; END'`
    const write = "INSERT INTO tag (name) VALUES ('a')"
    const trigger = 'CREATE TRIGGER work AFTER INSERT ON tag EXECUTE FUNCTION work()'
    await migrate(db, entities, steps(write, define(''), trigger, write, define(`${RETYPE};`), write))
    expect(await columnsOf(db, 'stored')).to.include('price bigint')
  })

  it('and still sees a table that has become a partition', async () => {
    const attach =
      'CREATE TABLE whole (id int NOT NULL, name text) PARTITION BY RANGE (length(name)); ALTER TABLE whole ATTACH PARTITION tag DEFAULT'
    await db.rows('CREATE MATERIALIZED VIEW tags AS SELECT id FROM tag')
    await migrate(db, entities, steps(attach, 'ALTER TABLE whole ALTER id TYPE bigint'))
    expect(await columnsOf(db, 'tags')).to.deep.equal(['id bigint'])
  })

  it('and still sees a column of a view under its new name', async () => {
    await db.rows('CREATE MATERIALIZED VIEW tags AS SELECT name FROM tag')
    const [rename, retype] = [
      'ALTER TABLE tag RENAME name TO label',
      'ALTER TABLE tag ALTER label TYPE varchar(9)',
    ]
    await migrate(db, entities, steps(rename, retype))
    expect(await columnsOf(db, 'tags')).to.deep.equal(['name character varying(9)'])
  })

  it('and still sees a view that someone makes between two of its transactions', async () => {
    const history = [
      steps('ALTER TABLE tag ADD a int'),
      steps('ALTER TABLE tag ADD b int'),
      steps(() => db.rows('CREATE VIEW tags AS TABLE tag'), 'ALTER TABLE tag ALTER id TYPE bigint'),
    ]
    await migrate(db, entities, history, { transaction: 'each' })
    expect(await columnsOf(db, 'tags')).to.include('id bigint')
  })

  const GUESSES = [
    "DO $$ BEGIN EXECUTE 'ALTER TABLE tag ADD note text'; END $$",
    "DO $$ BEGIN EXECUTE format('DROP TABLE IF EXISTS %I CASCADE', 'absent'); END $$",
    'DO $$ BEGIN DROP TABLE IF EXISTS absent CASCADE; PERFORM FROM item; END $$',
    'DO $$ BEGIN ALTER TABLE tag DROP CONSTRAINT IF EXISTS absent, ADD FOREIGN KEY (id) REFERENCES item ON DELETE CASCADE; END $$',
    'DROP TYPE IF EXISTS absent CASCADE',
    "DO $$ BEGIN RAISE NOTICE 'DROP TABLE item CASCADE'; END $$",
    'DO $$ BEGIN IF random() > 2 THEN DROP VIEW priced CASCADE; END IF; END $$',
  ]

  it('so a guess waits for no raw REFRESH, and copies no rows', async () => {
    const cron = await db.connect()
    await cron.query('BEGIN; REFRESH MATERIALIZED VIEW stored')
    await migrate(
      db,
      entities,
      steps(...GUESSES, () => cron.query('COMMIT')),
      { own: { lockTimeout: 500 } },
    )
    expect(await copies()).to.equal(0)
  })

  it("so code that alters nothing does not wait for this package's refresh", async () => {
    const gate = await createGate(db)
    const slow = [matview('slow', 'SELECT gate()')]
    const views = await synced(db, slow)
    await gate.close()
    const refreshed = views.refresh()
    await gate.reached()
    await migrate(
      db,
      slow,
      steps("SELECT run('INSERT INTO tag DEFAULT VALUES')", 'DO $$ BEGIN PERFORM 1; END $$', gate.open),
    )
    await refreshed
    expect(await db.column('SELECT id FROM tag')).to.deep.equal([1])
  })

  it('so a view is not filled for code that names it and does not read it', async () => {
    const block = 'DO $$ BEGIN IF random() > 2 THEN PERFORM FROM stored; END IF; END $$'
    expect((await migrate(db, entities, steps(RETYPE, block))).logger.text()).to.not.contain('Refilling')
  })

  for (const [what, list] of Object.entries({
    'retypes, with a read in between': [RETYPE, 'TABLE sized', 'ALTER TABLE item ALTER price TYPE numeric'],
    'a replaced enum': replaceEnum(),
    'a retype and a CASCADE': [
      RETYPE,
      'ALTER TABLE item ADD cost int',
      'ALTER TABLE item DROP price CASCADE',
      'ALTER TABLE item RENAME cost TO price',
    ],
  })) {
    it(`so rows are copied once for ${what}`, async () => {
      const sized = [matview('sized', 'SELECT id, price, size FROM item')]
      await deploy(db, sized, { prune: true })
      await migrate(db, sized, steps(...list))
      expect(await copies()).to.equal(1)
    })
  }

  it('so a new column queues for its table as it would without the subscriber', async () => {
    const reader = await db.connect()
    await reader.query('BEGIN; TABLE item')
    const migrated = migrate(db, entities, steps('ALTER TABLE item ADD note text'))
    await until(() =>
      db.value(
        "SELECT pid FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'relation' AND query LIKE 'ALTER TABLE item%'",
      ),
    )
    expect(
      await db.column(
        `SELECT FROM ${LOCKS} WHERE relation = 'priced'::regclass AND mode = 'AccessExclusiveLock'`,
      ),
    ).to.deep.equal([])
    await reader.query('COMMIT')
    await migrated
  })
})

describe('a statement that closes a table locks the plain views above it first', () => {
  const ORDERS = `CREATE TABLE kind (id int PRIMARY KEY);
    CREATE TABLE orders (id int PRIMARY KEY, total int, kind int REFERENCES kind) PARTITION BY RANGE (id);
    CREATE TABLE orders_1 PARTITION OF orders FOR VALUES FROM (0) TO (10);
    CREATE TABLE orders_2 PARTITION OF orders FOR VALUES FROM (10) TO (20);
    CREATE TABLE notes (id int CONSTRAINT link REFERENCES orders); CREATE VIEW report AS SELECT id, total FROM orders;`

  for (const list of [
    ['DROP TABLE notes'],
    ['ALTER TABLE notes DROP CONSTRAINT link'],
    ['ALTER TABLE notes DROP id'],
    ['ALTER TABLE notes ALTER id TYPE bigint'],
    ['DROP TABLE kind CASCADE'],
    ['TRUNCATE kind CASCADE'],
    ['ALTER TABLE kind DROP CONSTRAINT kind_pkey CASCADE'],
    ['DO $$ BEGIN ALTER TABLE orders ADD note text; END $$'],
    [
      'CREATE SCHEMA far; SET search_path = far; CREATE TABLE orders (); CREATE VIEW report AS TABLE orders; ALTER TABLE orders ADD a int',
      'RESET search_path',
      'ALTER TABLE orders ADD b int',
    ],
    ['CREATE TABLE orders_3 PARTITION OF orders FOR VALUES FROM (20) TO (30)'],
    ['TRUNCATE orders_2, notes'],
    ['CREATE POLICY anyone ON orders USING (true)'],
    ['CREATE RULE noted AS ON INSERT TO orders DO NOTIFY orders'],
    ['CREATE INDEX by_total ON orders (total)', 'DROP INDEX by_total'],
  ]) {
    it(list.at(-1), async () => {
      const db = await itemDatabase(ORDERS)
      let read
      const readerArrives = async () => {
        read = (await db.connect()).query('TABLE report')
        await someoneWaits(db)
      }
      const retype = 'ALTER TABLE orders ALTER total TYPE bigint'
      await migrate(db, [], steps('DELETE FROM item', ...list, readerArrives, retype))
      await read
      expect(await columnsOf(db, 'report')).to.include('total bigint')
    })
  }
})

describe('a refresh that a migration calls', () => {
  for (const transaction of ['all', 'none']) {
    it(`gets a declared view that does not exist yet, in mode ${transaction}`, async () => {
      const db = await itemDatabase()
      const entities = [view('priced', 'TABLE item'), matview('stored', 'SELECT sum(price) FROM priced')]
      const refresh = (runner) => pgViews(runner.manager).refresh('stored')
      await migrate(db, entities, steps(refresh, 'CREATE TABLE seen AS TABLE stored'), { transaction })
      expect(await db.column('TABLE seen')).to.deep.equal(['60'])
    })
  }
})
