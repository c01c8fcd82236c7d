import { expect } from 'chai'
import { Readable } from 'node:stream'
import { pipeline } from 'node:stream/promises'
import { from as copyFrom } from 'pg-copy-streams'
import { pgViews } from 'pgviews-typeorm'
import { columnsOf } from '../support/catalog'
import { failure, refusal } from '../support/failure'
import { migrate, RETYPE, someoneWaits, steps, withoutWaiting } from '../support/migrating'
import { useOwnServer } from '../support/server'
import { createGate, deploy, handle, itemDatabase, matview, until, view } from '../support/views'

const ADD_NOTE = 'ALTER TABLE item ADD note text'
const REPEATABLE = 'SET TRANSACTION ISOLATION LEVEL REPEATABLE READ'

describe("a migration's locks", () => {
  let db
  const setUp = async () => {
    db = await itemDatabase(`CREATE TABLE migrations (id serial, timestamp bigint, name text);
      CREATE TABLE tag (id serial, name text); CREATE VIEW report AS TABLE item`)
  }
  beforeEach(setUp)

  describe('where a reader holds a view and waits for the migration', () => {
    const entities = [matview('stored', 'TABLE item')]
    let read
    const readerArrives = async () => {
      read = (await db.connect()).query('SELECT FROM stored JOIN item USING (id)')
      await someoneWaits(db)
    }
    beforeEach(() => deploy(db, entities))

    for (const [what, before] of Object.entries({
      'an earlier migration': [steps('CREATE TABLE notes (id int)'), steps(ADD_NOTE)],
      "TypeORM's own look-ups": [steps(ADD_NOTE, (runner) => runner.getTable('item'))],
      'a savepoint': [steps('SAVEPOINT s', 'DROP TABLE tag', 'ROLLBACK TO s', ADD_NOTE)],
      'a leading LOCK': [steps('LOCK item', ADD_NOTE)],
      'several statements in one query': [steps(`${ADD_NOTE}; CREATE INDEX ON item (note)`)],
    })) {
      it(`starts over after ${what}`, async () => {
        await migrate(db, entities, [...before, steps(readerArrives, RETYPE)])
        expect([
          (await read).rowCount,
          await db.column('SELECT count(*)::int FROM migrations, LATERAL (SELECT count(*) FROM tag) tags'),
        ]).to.deep.equal([3, [before.length + 1]])
        expect(await columnsOf(db, 'stored')).to.include.members(['price bigint', 'note text'])
      })
    }

    const copy = async (runner) =>
      pipeline(
        Readable.from(['new\n']),
        (await runner.connect()).query(copyFrom('COPY tag (name) FROM STDIN')),
      )
    for (const [what, step] of Object.entries({
      'an INSERT': "INSERT INTO tag (name) VALUES ('new')",
      'an UPDATE with parameters': (runner) =>
        runner.query('UPDATE item SET price = 0 WHERE id = ANY ($1)', [[1]]),
      'a COPY': copy,
      "a write through the runner's bare connection": (runner) =>
        runner.databaseConnection.query("INSERT INTO tag (name) VALUES ('new')"),
      'a domain whose default takes from a sequence':
        "CREATE DOMAIN ticket AS int DEFAULT nextval('tag_id_seq'); ALTER TABLE item ADD ticket ticket",
      'a function call': 'SELECT pg_advisory_lock(42)',
      'a default that takes from a sequence': "ALTER TABLE item ADD tag int DEFAULT nextval('tag_id_seq')",
      'a DO block': "DO $$ BEGIN PERFORM nextval('tag_id_seq'); END $$",
      'a PREPARE': 'PREPARE later AS SELECT 1',
    })) {
      it(`fails whole after ${what}, and says how to order it`, async () => {
        const error = await refusal(
          db,
          () => migrate(db, entities, steps(ADD_NOTE, step, readerArrives, RETYPE)),
          'LOCK_TIMEOUT',
        )
        expect(error.message).to.contain('change the column first')
        expect([
          (await read).rowCount,
          await db.column('TABLE tag'),
          await db.column('SELECT price FROM item'),
        ]).to.deep.equal([3, [], [10, 20, 30]])
      })
    }

    it('goes on if it does not need that view', async () => {
      await db.rows('CREATE VIEW tagged AS SELECT id FROM item JOIN tag USING (id)')
      const arrives = async () => {
        read = (await db.connect()).query('TABLE tagged')
        await someoneWaits(db)
      }
      const insert = "INSERT INTO tag (name) VALUES ('new')"
      await migrate(
        db,
        entities,
        steps(`DO $$ BEGIN ${ADD_NOTE}; END $$`, insert, arrives, 'ALTER TABLE tag ADD note text'),
      )
      expect([(await read).rows, await db.column('SELECT id FROM tag')]).to.deep.equal([[{ id: 1 }], [1]])
    })
  })

  for (const [statement, code] of [
    [ADD_NOTE, '55P03'],
    [RETYPE, 'LOCK_TIMEOUT'],
  ]) {
    it(`keeps to the migration's own lock_timeout for ${statement}`, async () => {
      await (await db.connect()).query('BEGIN; TABLE report')
      const error = await failure(
        migrate(db, [], steps('SET LOCAL lock_timeout = 100', statement), { own: { lockTimeout: 600_000 } }),
      )
      expect(error.code).to.equal(code)
    })
  }

  for (const opening of [
    [REPEATABLE, 'LOCK item'],
    ['LOCK item', REPEATABLE],
    [`${REPEATABLE}; LOCK item`],
  ]) {
    it(`takes no snapshot before ${opening.join(', ')}`, async () => {
      const writer = await db.connect()
      await writer.query("BEGIN; INSERT INTO item VALUES (4, 'rivet', 40)")
      const migrated = migrate(db, [], steps(...opening, 'CREATE TABLE copied AS TABLE item'))
      await someoneWaits(db)
      await writer.query('COMMIT')
      await migrated
      expect(await db.column('SELECT id FROM copied')).to.deep.equal([1, 2, 3, 4])
    })
  }

  for (const [operation, start] of Object.entries({
    sync: (views) => views.sync({ rebuild: true }),
    refresh: (views) => views.refresh(),
  })) {
    for (const opening of [[], ['LOCK tag'], [REPEATABLE]]) {
      it(`holds no table while it waits for a ${operation}, after ${opening[0] ?? 'nothing'}`, async () => {
        const gate = await createGate(db)
        const entities = [matview('stored', 'SELECT id, price FROM item WHERE gate()')]
        const views = await handle(db, entities)
        await views.sync()
        await gate.close()
        const running = start(views)
        await gate.reached()
        const migrated = migrate(
          db,
          entities,
          steps(...opening, 'ALTER TABLE tag ADD note text', "INSERT INTO tag (name) VALUES ('new')", RETYPE),
        )
        await until(
          async () =>
            (
              await db.column(
                "SELECT FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'advisory'",
              )
            ).length === 2,
        )
        expect(await withoutWaiting(db, 'TABLE tag')).to.deep.equal([])
        await gate.open()
        await Promise.all([running, migrated])
        expect([
          await db.column('SELECT id FROM tag'),
          await db.column('SELECT price FROM stored'),
        ]).to.deep.equal([[1], ['10', '20', '30']])
      })
    }
  }

  it('goes ahead of a refresh after its own lock_timeout, as long as it changes no view', async () => {
    const gate = await createGate(db)
    const entities = [matview('stored', 'SELECT id, price FROM item WHERE gate()')]
    const views = await handle(db, entities)
    await views.sync()
    await gate.close()
    const running = views.refresh('stored', { swap: true })
    await gate.reached()
    const impatient = [
      'SET LOCAL lock_timeout = 50',
      'ALTER TABLE tag ADD note text',
      "INSERT INTO tag (name) VALUES ('new')",
    ]
    await failure(migrate(db, entities, steps(...impatient, RETYPE)), 'LOCK_TIMEOUT')
    await migrate(db, entities, steps(...impatient))
    expect(await db.column('SELECT name FROM tag')).to.deep.equal(['new'])
    await gate.open()
    await running
  })

  it('lets a migration await a refresh on another connection', async () => {
    const entities = [matview('stored', 'SELECT count(*) FROM item')]
    await deploy(db, entities)
    await db.rows('DELETE FROM item')
    await migrate(
      db,
      entities,
      steps('ALTER TABLE tag ADD note text', (runner) => pgViews(runner.manager.connection).refresh()),
    )
    expect(await db.column('TABLE stored')).to.deep.equal(['0'])
  })

  it('makes a sync that starts meanwhile wait, and does not deadlock with it', async () => {
    const entities = [view('everything', 'TABLE item')]
    await pgViews(await db.open({ entities })).sync()
    // A sync with nothing to change would only read, and wait for nobody.
    const dataSource = await db.open({ entities: [...entities, view('ids', 'SELECT id FROM item')] })
    let synced
    const syncStarts = () => {
      synced = pgViews(dataSource).sync()
      return someoneWaits(db, 'advisory')
    }
    await migrate(db, entities, steps(`DO $$ BEGIN ${ADD_NOTE}; END $$`, syncStarts, RETYPE))
    await synced
    expect(await columnsOf(db, 'everything')).to.include.members(['price bigint', 'note text'])
  })

  it('makes autovacuum yield', async () => {
    await useOwnServer({ autovacuum_naptime: 1 })
    await setUp()
    // These settings stand in for a large table: its vacuum lasts for minutes.
    const writer = await db.connect()
    await writer.query(`ALTER TABLE item SET (fillfactor = 10, autovacuum_vacuum_cost_delay = 100, autovacuum_vacuum_cost_limit = 1);
      INSERT INTO item SELECT n, 'x', n FROM generate_series(4, 50000) n; DELETE FROM item WHERE id % 2 = 0`)
    await writer.end()
    const migrations = []
    for (const statement of [ADD_NOTE, RETYPE]) {
      await until(() => db.value("SELECT pid FROM pg_stat_activity WHERE query LIKE 'autovacuum:%item'"))
      migrations.push(steps(statement))
      await migrate(db, [], migrations, { own: { lockTimeout: 600_000 } })
    }
    expect(await columnsOf(db, 'report')).to.include('price bigint')
  })
})
