import { expect } from 'chai'
import { pgViews } from 'pgviews-typeorm'
import { belongings, columnsOf, debris, oid, viewNames } from '../support/catalog'
import { failure } from '../support/failure'
import {
  isPublic,
  migrate,
  MODES,
  replaceEnum,
  RETYPE,
  SIZES,
  steps,
  withoutWaiting,
} from '../support/migrating'
import { configFile, createProject } from '../support/project'
import { copiesOf } from '../support/templates'
import {
  createGate,
  deploy,
  handle,
  itemDatabase,
  matview,
  migration,
  migrator,
  statuses,
  view,
} from '../support/views'

const SHARES = 'SELECT id, price, size, 60 / price AS share FROM item WHERE gate()'
const ADD_ROW = "INSERT INTO item VALUES (4, 'rivet', 60, 'small')"
const ADD_BAD_ROW = "INSERT INTO item VALUES (4, 'rivet', 0, 'small')"

describe('a declared materialized view in the way', () => {
  let db, gate, before
  const entities = [
    matview('stored', SHARES, { concurrentIndex: 'id' }),
    view('top', 'SELECT id, price FROM stored'),
  ]
  const all = async () => [
    await belongings(db, 'stored'),
    await belongings(db, 'top'),
    await belongings(db, 'analysis'),
  ]

  const newDatabase = copiesOf(async () => {
    const db = await itemDatabase(SIZES)
    await createGate(db)
    await deploy(db, entities)
    await db.rows(`CREATE VIEW analysis AS SELECT id FROM top WHERE price > 0; CREATE INDEX by_hand ON stored (price);
      GRANT SELECT ON stored, top, analysis TO PUBLIC; COMMENT ON COLUMN stored.price IS 'kept'`)
    return db
  })
  beforeEach(async () => {
    db = await newDatabase()
    gate = await createGate(db)
    before = await all()
  })

  /** Stops the build at the gate, and shows that nothing is locked then. */
  async function whileBuilding(command, look = async () => {}) {
    await gate.close()
    const running = command()
    await Promise.race([gate.reached(), running])
    await withoutWaiting(db, "UPDATE item SET name = 'free' WHERE id = 1")
    expect(
      await withoutWaiting(db, 'SELECT id FROM analysis JOIN stored USING (id) ORDER BY 1'),
    ).to.deep.equal([1, 2, 3])
    await look()
    await gate.open()
    await running
    expect(await debris(db)).to.deep.equal([])
  }

  async function expectReal(type = 'bigint') {
    expect([
      await db.column('SELECT id FROM analysis ORDER BY 1'),
      (await columnsOf(db, 'top'))[1],
    ]).to.deep.equal([[1, 2, 3, 4], `price ${type}`])
    expect([await all(), await debris(db)]).to.deep.equal([before, []])
    expect(statuses(await (await handle(db, entities)).plan())).to.deep.equal({
      stored: 'EXISTS',
      top: 'EXISTS',
    })
  }

  for (const transaction of MODES) {
    it(`serves its old rows, with its indexes and grants, while it is built after the commit, in mode ${transaction}`, async () => {
      await whileBuilding(
        () =>
          migrate(db, entities, [steps(ADD_ROW, RETYPE, 'SELECT now()'), steps('SELECT 1')], { transaction }),
        async () => expect(await all()).to.deep.equal(before),
      )
      await expectReal()
    })
  }

  it('does so in a revert', async () => {
    const dataSource = await migrate(
      db,
      entities,
      migration(RETYPE, [ADD_ROW, 'ALTER TABLE item ALTER price TYPE int']),
    )
    await whileBuilding(() => dataSource.undoLastMigration())
    await expectReal('integer')
  })

  it('does so after a CASCADE', async () => {
    const replace = [
      'ALTER TABLE item ADD cost bigint',
      'UPDATE item SET cost = price',
      'ALTER TABLE item DROP price CASCADE',
      'ALTER TABLE item RENAME cost TO price',
    ]
    await whileBuilding(() => migrate(db, entities, steps(ADD_ROW, ...replace)))
    await expectReal()
  })

  it('does so after a CASCADE in a DO block', async () => {
    const block = `DO $$ BEGIN CREATE TABLE next AS TABLE item; ALTER TABLE next ALTER price TYPE bigint;
      DROP TABLE item CASCADE; ALTER TABLE next RENAME TO item; END $$`
    await whileBuilding(() => migrate(db, entities, steps(ADD_ROW, block)))
    await expectReal()
  })

  it('does so though the migration lists the materialized views, and shows it no copy', async () => {
    const list = 'CREATE TABLE listed AS SELECT matviewname FROM pg_matviews'
    await whileBuilding(() => migrate(db, entities, steps(ADD_ROW, RETYPE, list, ...replaceEnum())))
    expect(await db.column('TABLE listed')).to.deep.equal(['stored'])
    await expectReal()
  })

  it('does so though the migration writes to a table of its name in another schema', async () => {
    await db.rows('CREATE SCHEMA raw; CREATE TABLE raw.stored (id int)')
    await whileBuilding(() =>
      migrate(
        db,
        entities,
        steps(ADD_ROW, RETYPE, 'SET LOCAL search_path = raw', 'DELETE FROM stored', 'RESET search_path'),
      ),
    )
    await expectReal()
  })

  it('does not let its old rows stop a new check on a domain', async () => {
    await db.rows('CREATE DOMAIN code AS text; ALTER TABLE item ADD code code')
    const declared = [...entities, matview('codes', 'SELECT code, price FROM item')]
    await deploy(db, declared)
    await migrate(db, declared, steps(RETYPE, "UPDATE item SET code = 'x'", 'ALTER DOMAIN code SET NOT NULL'))
    expect(await db.column('TABLE codes')).to.deep.equal(['x', 'x', 'x'])
  })

  it('does so while its declaration, and one above it, gain a column', async () => {
    const edited = [
      matview('stored', SHARES.replace('size,', 'size, name,'), {
        concurrentIndex: 'id',
        indexes: [{ on: 'name' }],
      }),
      view('top', 'SELECT id, price, name FROM stored'),
    ]
    await whileBuilding(() => migrate(db, edited, steps(RETYPE), { own: { force: false } }))
    expect(await db.column('SELECT name FROM top WHERE id = 2')).to.deep.equal(['bolt'])
  })

  it('serves a column whose type is dropped as text', async () => {
    await db.rows("CREATE INDEX few ON stored (id) WHERE size = 'small'")
    before = await all()
    await whileBuilding(
      () => migrate(db, entities, steps(ADD_ROW, ...replaceEnum())),
      async () => expect(await columnsOf(db, 'stored')).to.include('size text'),
    )
    await expectReal('integer')
  })

  it('serves it in the new type where a view on it needs that', async () => {
    await db.rows("CREATE VIEW small AS SELECT id FROM stored WHERE size = 'small' AND size::text <> ''")
    await whileBuilding(
      () => migrate(db, entities, steps(ADD_ROW, ...replaceEnum())),
      async () => expect(await db.column('TABLE small')).to.have.length(3),
    )
    expect(await db.column('TABLE small')).to.have.length(4)
  })

  it('is left to the closing sync if it was plain, and so has no rows to serve', async () => {
    await db.rows('CREATE VIEW later AS SELECT id, price FROM item')
    const later = matview('later', 'SELECT id, price FROM item WHERE gate()')
    const { logger } = await migrate(db, [...entities, later], steps(RETYPE))
    expect([logger.text().includes('Refilling'), await db.column('TABLE later')]).to.deep.equal([
      false,
      [1, 2, 3],
    ])
  })

  describe('whose build fails', () => {
    const migrations = [steps(RETYPE, ADD_BAD_ROW)]
    const mend = () => db.rows('UPDATE item SET price = 60 WHERE id = 4')
    beforeEach(async () => {
      const error = await failure(migrate(db, entities, migrations), 'BUILD_FAILED')
      expect(error.message).to.match(/migration is applied.*division by zero.*serves its old rows/s)
    })

    it('leaves the migration applied and the stand-in serving, which status and check show', async () => {
      expect([await columnsOf(db, 'item'), await db.column('TABLE analysis')]).to.satisfy(
        ([columns, ids]) => columns.includes('price bigint') && ids.length === 3,
      )
      const [stored, top] = await (await handle(db, entities)).status()
      expect([stored.standIn, top.standIn, stored.dependencies, await all()]).to.deep.equal([
        true,
        false,
        ['public.item'],
        before,
      ])
      const project = createProject({
        'ormconfig.js': configFile(db.url, {
          stored: { sql: SHARES, materialized: true, concurrentIndex: 'id' },
        }),
      })
      expect((await project.cli('status')).stdout).to.match(/public.stored +materialized +stand-in/)
      const { code, stdout } = await project.cli('check')
      expect([code, stdout.includes('stand-in')]).to.deep.equal([1, true])
    })

    it('can be refreshed by hand, as the restore of a dump does', async () => {
      await mend()
      await db.rows('REFRESH MATERIALIZED VIEW stored')
      expect(await db.column('TABLE analysis')).to.deep.equal([1, 2, 3, 4])
    })

    for (const [how, finish] of Object.entries({
      'a sync': () => deploy(db, entities, { force: true }),
      'a sync that compares nothing': () => deploy(db, entities, { update: false }),
      'a refresh': async () => (await handle(db, entities)).refresh('stored', { concurrently: true }),
      'a run with nothing pending': () => migrate(db, entities, migrations),
      'a migration that reads it': () =>
        migrate(db, entities, [...migrations, steps('SELECT 1 / (count(*) - 3) FROM top')]),
    })) {
      it(`is built by ${how}`, async () => {
        await mend()
        await finish()
        await expectReal()
      })
    }

    it('is built by a sync without force', async () => {
      await mend()
      await deploy(db, entities)
      await expectReal()
    })

    it('keeps a REVOKE that is made on the stand-in', async () => {
      await db.rows('REVOKE ALL ON stored FROM PUBLIC')
      await mend()
      await deploy(db, entities, { force: true })
      expect(await isPublic(db, 'stored')).to.equal(false)
    })

    it('steps aside for the next migration', async () => {
      await migrate(db, entities, [
        ...migrations,
        steps(...replaceEnum(), 'UPDATE item SET price = 60 WHERE id = 4'),
      ])
      await expectReal()
    })

    it('still guards the columns that it uses', async () => {
      const wipe = steps('ALTER TABLE item DROP price', 'ALTER TABLE item ADD price numeric')
      await failure(migrate(db, entities, [...migrations, wipe]), 'WOULD_LOSE_DATA')
    })

    it('is built after a revert', async () => {
      const Reverted = class extends migrations[0] {
        down = mend
      }
      await (await migrator(db, entities, [Reverted])).undoLastMigration()
      await expectReal()
    })

    it('is cleared with nothing left', async () => {
      await db.rows('DROP VIEW analysis')
      await (await handle(db, entities)).clear()
      expect([await viewNames(db), await debris(db)]).to.deep.equal([[], []])
    })
  })

  it('goes on after a build that fails midway, which a later migration mends', async () => {
    const migrations = [steps(RETYPE, ADD_BAD_ROW), steps('UPDATE item SET price = 60 WHERE id = 4')]
    const { logger } = await migrate(db, entities, migrations, { transaction: 'each' })
    expect(logger.text()).to.contain('division by zero')
    await expectReal()
  })

  describe('is filled inside the transaction, with a warning,', () => {
    const COUNT = 'RETURNS bigint LANGUAGE plpgsql AS $$ DECLARE n bigint; BEGIN %s; RETURN n; END $$'
    for (const [when, setUp, statement] of [
      [
        'a hand-made materialized view reads it',
        'CREATE MATERIALIZED VIEW seen AS SELECT count(price) FROM top',
        'SELECT 1',
      ],
      ['the migration reads it', '', 'CREATE TABLE seen AS SELECT count(*) FROM analysis'],
      [
        'a write reads it after a comma',
        'CREATE TABLE seen (n bigint)',
        'INSERT INTO seen SELECT count(*) FROM (SELECT) one, stored',
      ],
      [
        'a function reads it and would swallow the error',
        `CREATE FUNCTION tally() ${COUNT.replace('%s', 'BEGIN SELECT count(*) INTO n FROM stored; EXCEPTION WHEN OTHERS THEN n = 0; END')}`,
        'CREATE TABLE seen AS SELECT tally()',
      ],
      [
        'a function puts its name together',
        `CREATE FUNCTION tally() ${COUNT.replace('%s', "EXECUTE 'SELECT count(*) FROM sto' || 'red' INTO n")}`,
        'CREATE TABLE seen AS SELECT tally()',
      ],
      [
        'a block reads it after a comma and would swallow the error',
        'CREATE TABLE seen (n bigint)',
        'DO $$ BEGIN INSERT INTO seen SELECT count(*) FROM (SELECT) one, stored; EXCEPTION WHEN OTHERS THEN NULL; END $$',
      ],
      [
        'a trigger reads it',
        `CREATE TABLE seen (n bigint);
         CREATE FUNCTION tally() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN SELECT count(*) INTO NEW.n FROM top; RETURN NEW; END';
         CREATE TRIGGER tally BEFORE INSERT ON seen FOR EACH ROW EXECUTE FUNCTION tally()`,
        'INSERT INTO seen VALUES (0)',
      ],
    ]) {
      it(`when ${when}`, async () => {
        await db.rows(setUp)
        const { logger } = await migrate(db, entities, steps(RETYPE, ADD_ROW, statement))
        expect([await db.column('TABLE seen'), /Refilling public.stored/.test(logger.text())]).to.deep.equal([
          ['4'],
          true,
        ])
        await expectReal()
      })
    }
  })

  it('has its real rows for a deferred trigger', async () => {
    await db.rows(`CREATE TABLE seen (n bigint);
      CREATE FUNCTION tally() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN INSERT INTO seen SELECT count(*) FROM top; RETURN NULL; END';
      CREATE TABLE job (); CREATE CONSTRAINT TRIGGER tally AFTER INSERT ON job INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION tally()`)
    await migrate(db, entities, steps('INSERT INTO job DEFAULT VALUES', ADD_ROW, RETYPE))
    expect(await db.column('TABLE seen')).to.deep.equal(['4'])
  })

  for (const [what, list] of Object.entries({
    nothing: [],
    'statements that only name it': [
      'SELECT now()',
      'DO $$ BEGIN GRANT SELECT ON counted TO PUBLIC; END $$',
      (runner) => runner.hasTable('counted'),
    ],
    'a REFRESH': ['REFRESH MATERIALIZED VIEW counted'],
  })) {
    it(`has its query run once when ${what} follow the retype`, async () => {
      await db.rows('CREATE SEQUENCE runs')
      const declared = [
        ...entities,
        matview('counted', "SELECT sum(price), nextval('runs') AS run FROM item"),
      ]
      const dataSource = await migrator(db, declared, [steps(RETYPE, ...list)])
      await pgViews(dataSource).sync()
      const old = await oid(db, 'counted')
      await dataSource.runMigrations()
      expect([await db.value('SELECT run FROM counted'), (await oid(db, 'counted')) === old]).to.deep.equal([
        '2',
        false,
      ])
    })
  }
})
