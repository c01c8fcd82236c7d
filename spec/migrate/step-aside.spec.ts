import { expect } from 'chai'
import { EntitySchema, TableColumn } from 'typeorm'
import { pgViews, PgViewsSubscriber } from 'pgviews-typeorm'
import { belongings, columnsOf, indexesOf, oid, oids, viewNames } from '../support/catalog'
import { failure, refusal } from '../support/failure'
import { copiesOf } from '../support/templates'
import {
  deploy,
  itemDatabase,
  matview,
  migration,
  migrator,
  startReaders,
  until,
  view,
} from '../support/views'

const RETYPE = 'ALTER TABLE item ALTER COLUMN price TYPE bigint'
const MODES = ['all', 'each', 'none']

describe('stepping aside', () => {
  let db
  const declare = (price = 'price') => [
    view('priced', `SELECT id, ${price} FROM item`),
    matview('stored', 'TABLE priced', { concurrentIndex: 'id' }),
    view('top', 'TABLE stored'),
    view('names', 'SELECT id, name FROM item'),
    matview('stored_names', 'TABLE names'),
  ]
  const migrate = async (migrations, { entities = declare(), transaction = 'all', ...options } = {}) => {
    const dataSource = await migrator(db, entities, [migrations].flat(), options)
    await dataSource.runMigrations({ transaction })
    return dataSource
  }
  const granted = (name) => db.value("SELECT has_table_privilege('public', $1, 'SELECT')", [name])

  const newDatabase = copiesOf(async () => {
    const db = await itemDatabase('CREATE TABLE migrations (id serial, timestamp bigint, name text);')
    await deploy(db, declare())
    await db.rows('GRANT SELECT ON priced, stored, top TO PUBLIC')
    return db
  })
  beforeEach(async () => (db = await newDatabase()))

  for (const transaction of MODES) {
    for (const [form, up] of Object.entries({
      'one statement': RETYPE,
      'several in one query': `ALTER TABLE item ADD note text; UPDATE item SET note = 'é;'; ${RETYPE}; SELECT count(*) FROM item`,
      'a DO block': `DO $$ BEGIN EXECUTE '${RETYPE}'; END $$`,
      'a function': [`CREATE FUNCTION widen() RETURNS void LANGUAGE sql AS '${RETYPE}'`, 'SELECT widen()'],
    })) {
      it(`lifts only the views in the way of ${form}, in mode ${transaction}`, async () => {
        await db.rows("UPDATE item SET name = 'renamed'")
        const before = [await oids(db, 'names', 'stored_names'), await indexesOf(db, 'stored')]
        const { logger } = await migrate(migration(up), { transaction })
        expect(await db.column('SELECT price FROM top ORDER BY id')).to.deep.equal(['10', '20', '30'])
        expect([await oids(db, 'names', 'stored_names'), await indexesOf(db, 'stored')]).to.deep.equal(before)
        expect([await db.value('SELECT min(name) FROM stored_names'), await granted('top')]).to.deep.equal([
          'bolt',
          true,
        ])
        expect(logger.text())
          .to.contain('Building public.stored')
          .and.not.contain('Refilling')
          .and.not.contain('query failed')
          .and.not.contain('UPDATED')
      })
    }

    it(`steps aside for a revert in mode ${transaction}, and runs no full sync`, async () => {
      const widen = migration(RETYPE, 'ALTER TABLE item ALTER price TYPE int')
      await migrate(widen)
      await (
        await migrator(db, [...declare(), view('extra', 'SELECT 1')], [widen])
      ).undoLastMigration({ transaction })
      expect([await columnsOf(db, 'top'), await granted('top'), await oid(db, 'extra')]).to.deep.equal([
        ['id integer', 'price integer'],
        true,
        null,
      ])
    })
  }

  it('gets through under live readers, after an earlier statement has locked the table', async () => {
    const readers = await startReaders(db, [
      'TABLE priced',
      'TABLE top',
      'TABLE stored',
      'TABLE names',
      'SELECT id FROM stored JOIN item USING (id)',
      'SELECT id FROM item JOIN top USING (id)',
    ])
    await migrate(migration(['ALTER TABLE item ADD note text', 'SELECT pg_sleep(1.2)', RETYPE]))
    expect(await readers.stop()).to.deep.equal({ errors: [], counts: [3] })
    expect(await columnsOf(db, 'stored')).to.deep.equal(['id integer', 'price bigint'])
  })

  /** A migration during which a reader takes `stored` and then waits for the table. */
  const standoff =
    (reader, seen, between = 'SELECT 1') =>
    async (runner) => {
      seen.runs++
      await runner.query('ALTER TABLE item ADD note text')
      await runner.query(between)
      seen.read = reader.query('SELECT FROM stored JOIN item USING (id)')
      await until(() =>
        db.value('SELECT true FROM pg_locks WHERE NOT granted AND pid = $1', [reader.processID]),
      )
      await runner.query(RETYPE)
    }

  it('sends its SQL again, locks first, where a reader holds a view and waits for the migration', async () => {
    const seen = { runs: 0 }
    await migrate(migration(standoff(await db.connect(), seen, 'CREATE INDEX ON item (note)')), {
      isolationLevel: 'REPEATABLE READ',
    })
    expect([seen.runs, (await seen.read).rowCount, await db.column('SELECT price FROM top')]).to.deep.equal([
      1,
      3,
      ['10', '20', '30'],
    ])
  })

  it('fails instead, and spares the reader, if it has read rows by then', async () => {
    const [reader, seen] = [await db.connect(), { runs: 0 }]
    const up = (runner) =>
      standoff(reader, seen, 'SELECT id, random() FROM item')(runner).catch((error) => (seen.error = error))
    await refusal(db, () => migrate(migration(up)))
    expect(seen.error.message).to.contain(`backend ${reader.processID}`)
    expect([seen.error.code, (await seen.read).rowCount]).to.deep.equal(['LOCK_TIMEOUT', 3])
  })

  it('leaves a materialized view open to readers while it lifts nothing', async () => {
    let rows
    await migrate(
      migration(async (runner) => {
        await runner.query('ALTER TABLE item ADD note text')
        rows = await db.rows('SET lock_timeout = 1; TABLE top')
      }),
    )
    expect(rows).to.have.length(3)
  })

  it('fills a lifted view from the new definition of a plain one beneath, which keeps its OID', async () => {
    const edition = (filter) => [
      view('chosen', `SELECT id FROM item ${filter}`),
      matview('dear', 'SELECT id, price FROM item JOIN chosen USING (id)'),
    ]
    await deploy(db, edition(''), { prune: true })
    const before = await oid(db, 'chosen')
    await migrate(migration(RETYPE), { entities: edition('WHERE id = 1') })
    expect([await db.column('SELECT id FROM dear'), await oid(db, 'chosen')]).to.deep.equal([[1], before])
  })

  it('refills a withData: false view that had rows', async () => {
    const entities = [matview('lazy', 'SELECT id, price FROM item WHERE price > 0', { withData: false })]
    await deploy(db, entities, { prune: true })
    await db.rows('REFRESH MATERIALIZED VIEW lazy')
    await migrate(migration(RETYPE), { entities })
    expect(await db.column('SELECT id FROM lazy')).to.deep.equal([1, 2, 3])
  })

  it('does not let a long reader of a materialized view stop a change that lifts nothing', async () => {
    await (await db.connect()).query('BEGIN; TABLE stored')
    await migrate(migration('ALTER TABLE item ADD note text'), {
      subscribers: [PgViewsSubscriber.configure({ lockTimeout: 200 })],
    })
    expect(await columnsOf(db, 'item')).to.include('note text')
  })

  it('brings a view back without a column that it had only through *', async () => {
    const entities = [view('everything', 'SELECT * FROM item'), view('more', 'TABLE everything')]
    await deploy(db, entities, { prune: true })
    await migrate(
      migration((runner) => runner.dropColumn('item', 'name')),
      { entities },
    )
    expect(await columnsOf(db, 'more')).to.deep.equal(['id integer', 'price integer'])
  })

  it('follows a column that is renamed in table and view in one release', async () => {
    await migrate(
      migration((runner) => runner.renameColumn('item', 'price', 'cost')),
      { entities: declare('cost') },
    )
    expect([await columnsOf(db, 'top'), await granted('top')]).to.deep.equal([
      ['id integer', 'cost integer'],
      true,
    ])
  })

  for (const transaction of ['all', 'each']) {
    it(`rolls back a drop of a column that a declaration still names, in mode ${transaction}`, async () => {
      const error = await refusal(
        db,
        () => migrate(migration('ALTER TABLE item DROP price'), { transaction }),
        'INVALID_SQL',
      )
      expect(error.message)
        .to.contain('cannot come back')
        .and.contain('priced (public.priced)')
        .and.contain('"price"')
      expect(await db.column('TABLE migrations')).to.deep.equal([])
    })

    it(`rolls back for a hand-made view that no longer fits, in mode ${transaction}`, async () => {
      await db.rows('CREATE VIEW analysis AS SELECT price FROM top')
      const migrations = [migration('ALTER TABLE item DROP price'), migration('SELECT 1')]
      const error = await refusal(
        db,
        () => migrate(migrations, { transaction, entities: declare('name') }),
        'WOULD_LOSE_OBJECT',
      )
      expect(error.view).to.equal('public.analysis')
    })
  }

  it('brings along a new view beneath that the declaration needs', async () => {
    const entities = [
      view('priced', 'TABLE fresh'),
      view('fresh', 'SELECT id, price FROM item'),
      ...declare().slice(1),
    ]
    await migrate(migration(RETYPE), { entities })
    expect(await db.column('SELECT price FROM top')).to.have.length(3)
  })

  it("runs a sql function on the migration's own connection", async () => {
    const sql = async (dataSource) =>
      `SELECT id, price FROM item WHERE price > ${(await dataSource.query('SELECT min(price) FROM item'))[0].min}`
    await migrate(migration(RETYPE), { entities: [view('priced', sql), ...declare().slice(1)], poolSize: 1 })
    expect(await db.column('SELECT id FROM top')).to.deep.equal([2, 3])
  })

  describe('where the declaration does not fit yet', () => {
    for (const transaction of ['each', 'none']) {
      it(`uses the previous definition in mode ${transaction}`, async () => {
        let midway
        const second = async (runner) => {
          midway = await columnsOf(db, 'top')
          await runner.query('ALTER TABLE item ADD tax int')
        }
        await migrate([migration(RETYPE), migration(second)], {
          transaction,
          entities: declare('price, tax'),
        })
        expect(midway).to.deep.equal(['id integer', 'price bigint'])
        expect(await columnsOf(db, 'top')).to.include('tax integer')
      })

      it(`leaves a view down in mode ${transaction}, for another process to restore with its grants`, async () => {
        await db.rows("COMMENT ON VIEW top IS 'kept'")
        const before = await belongings(db, 'top')
        const entities = declare('cost')
        const dataSource = await migrator(db, entities, [
          migration('ALTER TABLE item DROP price'),
          migration('SELECT broken'),
        ])
        await failure(dataSource.runMigrations({ transaction }))
        expect(await viewNames(db)).to.deep.equal(['names', 'stored_names'])
        expect(dataSource.logger.text()).to.contain(
          'warn: pgviews-typeorm: public.top stays down until the next sync',
        )
        await db.rows('ALTER TABLE item ADD cost int')
        expect(await deploy(db, entities)).to.include({ priced: 'CREATED', top: 'CREATED' })
        expect(await belongings(db, 'top')).to.deep.equal(before)
        expect(await db.column('SELECT name FROM pgviews_metadata WHERE down IS NOT NULL')).to.deep.equal([])
      })
    }

    it('keeps a SELECT * view up through the revert of a column that its class maps', async () => {
      const entities = [view('everything', 'SELECT * FROM item', { columns: ['note'] })]
      const dataSource = await migrate(
        migration('ALTER TABLE item ADD note text', 'ALTER TABLE item DROP note'),
        { entities },
      )
      await dataSource.undoLastMigration()
      expect(await columnsOf(db, 'everything')).to.have.length(3)
    })

    it('names the hand-made view that keeps a declared one from staying down', async () => {
      await db.rows("CREATE TYPE size AS ENUM ('small', 'large'); ALTER TABLE item ADD size size")
      const down = [
        "CREATE TYPE old AS ENUM ('small')",
        'ALTER TABLE item ALTER size TYPE old USING size::text::old',
        'DROP TYPE size',
        'ALTER TYPE old RENAME TO size',
      ]
      const dataSource = await migrate(migration('SELECT 1', down), {
        entities: [matview('large', "SELECT id FROM item WHERE size = 'large'")],
      })
      await db.rows('CREATE VIEW analysis AS TABLE large')
      const error = await refusal(db, () => dataSource.undoLastMigration(), 'WOULD_LOSE_OBJECT')
      expect(error.message).to.match(/rolled back.*public.analysis.*invalid input value for enum/s)
    })

    it('waits for an enum value that is not committed yet', async () => {
      await db.rows("CREATE TYPE size AS ENUM ('small')")
      const up = ["ALTER TYPE size ADD VALUE 'large'", RETYPE]
      await migrate(migration(up), { entities: declare("price, 'large'::size AS size") })
      expect([await db.value('SELECT size FROM top'), await granted('top')]).to.deep.equal(['large', true])
    })
  })

  describe('for a migration that itself', () => {
    it('reads or grants on a lifted view', async () => {
      await migrate(
        migration([
          RETYPE,
          'CREATE TABLE copy AS TABLE top',
          'ALTER TABLE item ALTER price TYPE numeric',
          'GRANT INSERT ON priced TO PUBLIC',
        ]),
      )
      expect(await columnsOf(db, 'copy')).to.deep.equal(['id integer', 'price bigint'])
      expect(await db.value("SELECT has_table_privilege('public', 'priced', 'INSERT')")).to.equal(true)
    })

    for (const [sql, check] of [
      [
        'REVOKE ALL ON ALL TABLES IN SCHEMA public FROM PUBLIC',
        "NOT has_table_privilege('public', 'top', 'SELECT')",
      ],
      [
        'ALTER VIEW IF EXISTS top SET (security_barrier)',
        "reloptions IS NOT NULL FROM pg_class WHERE relname = 'top'",
      ],
      ['DROP INDEX IF EXISTS by_hand', "to_regclass('by_hand') IS NULL"],
      ['DO $$ BEGIN DROP VIEW IF EXISTS analysis; END $$', "to_regclass('analysis') IS NULL"],
      [
        'ALTER VIEW IF EXISTS analysis RENAME TO study',
        "to_regclass('analysis') IS NULL AND to_regclass('study') IS NOT NULL",
      ],
      [
        "CREATE FUNCTION every_top() RETURNS SETOF top LANGUAGE sql AS 'TABLE top'",
        'count(*) = 3 FROM every_top()',
      ],
    ]) {
      it(`goes on with ${sql}`, async () => {
        await db.rows('CREATE INDEX by_hand ON stored (price); CREATE VIEW analysis AS TABLE top')
        await migrate(migration([RETYPE, sql, 'UPDATE item SET price = 7']))
        expect([
          await db.value(`SELECT ${check}`),
          await db.column('SELECT DISTINCT price FROM top'),
        ]).to.deep.equal([true, ['7']])
      })
    }

    it('refreshes a lifted view through the package', async () => {
      await migrate(
        migration(async (runner) => {
          await runner.query(RETYPE)
          await runner.query('DELETE FROM item WHERE id = 1')
          await pgViews(runner.manager).refresh(['stored', 'stored_names'])
        }),
      )
      expect(await db.column('SELECT id FROM top UNION ALL SELECT id FROM stored_names')).to.deep.equal([
        2, 3, 2, 3,
      ])
    })

    it('drops a hand-made view, lifted or not, which then stays dropped', async () => {
      await db.rows(
        'CREATE VIEW one AS SELECT price FROM item; CREATE MATERIALIZED VIEW two AS TABLE one; CREATE VIEW three AS SELECT name FROM item',
      )
      await migrate(
        migration([RETYPE, 'DROP MATERIALIZED VIEW IF EXISTS two', 'DROP VIEW public.one, three']),
      )
      expect(await viewNames(db)).to.deep.equal(['names', 'priced', 'stored', 'stored_names', 'top'])
    })

    for (const transaction of MODES) {
      it(`drops and creates a declared view, as old migrations do, in mode ${transaction}`, async () => {
        const migrations = [migration('DROP VIEW top'), migration('CREATE VIEW top AS SELECT id FROM stored')]
        await migrate(migrations, { transaction })
        expect([await columnsOf(db, 'top'), await granted('top')]).to.deep.equal([
          ['id integer', 'price integer'],
          true,
        ])
      })
    }

    it('drops a table with CASCADE in a DO block', async () => {
      await migrate(
        migration(
          'DO $$ BEGIN CREATE TABLE next AS TABLE item; DROP TABLE item CASCADE; ALTER TABLE next RENAME TO item; END $$',
        ),
      )
      expect([await db.column('SELECT id FROM top'), await granted('top')]).to.deep.equal([[1, 2, 3], true])
    })

    it('rolls back to a savepoint, or commits midway', async () => {
      const before = await oid(db, 'top')
      await migrate(migration(['SAVEPOINT s', RETYPE, 'ROLLBACK TO s']))
      expect(await oid(db, 'top')).to.equal(before)
      await db.rows('DELETE FROM migrations')
      await failure(migrate(migration([RETYPE, 'COMMIT', 'BEGIN', 'SELECT broken'])))
      expect(await columnsOf(db, 'top')).to.include('price bigint')
    })

    it('renames and replaces what a lifted hand-made view reads', async () => {
      await db.rows('CREATE VIEW one AS SELECT name, price FROM item; CREATE VIEW two AS TABLE one')
      await deploy(db, [], { prune: true })
      const up = [
        RETYPE,
        'ALTER TABLE item RENAME name TO title',
        'ALTER TABLE item RENAME TO old',
        'CREATE TABLE item AS TABLE old LIMIT 1',
        'DROP TABLE old',
      ]
      await migrate(migration(up), { entities: [] })
      expect(await db.rows('TABLE two')).to.deep.equal([{ name: 'nail', price: '10' }])
    })

    it('replaces a function, a key or a partitioned column under views', async () => {
      await db.rows(`CREATE FUNCTION twice(int) RETURNS int RETURN $1 * 2; CREATE VIEW v AS SELECT twice(1); CREATE VIEW v2 AS SELECT 1;
        CREATE VIEW grouped AS SELECT id, name FROM item GROUP BY id;
        CREATE TABLE log (day int, size int) PARTITION BY LIST (day); CREATE TABLE log1 PARTITION OF log DEFAULT; CREATE VIEW sizes AS SELECT size FROM log1`)
      const before = await oid(db, 'v2')
      await migrate(
        migration([
          'DROP FUNCTION twice',
          'CREATE FUNCTION twice(int) RETURNS bigint RETURN $1 * 2',
          'ALTER TABLE item DROP CONSTRAINT item_pkey',
          'ALTER TABLE item ADD PRIMARY KEY (id)',
          'ALTER TABLE log ALTER size TYPE bigint',
        ]),
      )
      expect([await columnsOf(db, 'v'), await columnsOf(db, 'sizes'), await oid(db, 'v2')]).to.deep.equal([
        ['twice bigint'],
        ['size bigint'],
        before,
      ])
      expect(await db.column('SELECT id FROM grouped')).to.have.length(3)
    })

    it('runs what cannot run in a transaction', async () => {
      await migrate(
        migration([
          'CREATE INDEX CONCURRENTLY i ON item (name)',
          'DROP INDEX CONCURRENTLY i',
          'DO $$ BEGIN DELETE FROM item WHERE id = 1; COMMIT; END $$',
        ]),
        { transaction: 'none' },
      )
      expect(await db.column('SELECT id FROM item')).to.deep.equal([2, 3])
    })

    it("fails for its own reasons, with TypeORM's error", async () => {
      const error = await refusal(db, () =>
        migrate(migration([RETYPE, 'ALTER TABLE item ALTER name TYPE int'])),
      )
      expect([error.name, error.code]).to.deep.equal(['QueryFailedError', '42804'])
    })
  })

  it("stops for a table column of a lifted view's row type", async () => {
    await db.rows('CREATE TABLE archive (copy top)')
    expect((await refusal(db, () => migrate(migration(RETYPE)), 'WOULD_LOSE_OBJECT')).message).to.contain(
      'public.archive',
    )
  })

  it('lets an orphan go only with prune', async () => {
    const [drop, entities] = [migration('ALTER TABLE item DROP price'), declare().slice(3)]
    await refusal(db, () => migrate(drop, { entities }), 'WOULD_LOSE_OBJECT')
    await migrate(drop, { entities, subscribers: [PgViewsSubscriber.configure({ prune: true })] })
    expect(await viewNames(db)).to.deep.equal(['names', 'stored_names'])
  })

  describe('never opens the way to data loss', () => {
    const [DROP, ADD] = ['ALTER TABLE item DROP price', 'ALTER TABLE item ADD price bigint']
    const change = (runner) =>
      runner.changeColumn(
        'item',
        'price',
        new TableColumn({ name: 'price', type: 'bigint', isNullable: true }),
      )

    for (const [form, up] of Object.entries({
      changeColumn: change,
      'NOT NULL': [DROP, `${ADD} NOT NULL`],
      'one statement': `${DROP}, ADD price bigint`,
      'a DO block': `DO $$ BEGIN ${DROP}; ${ADD}; END $$`,
      CASCADE: [`${DROP} CASCADE`, ADD],
      'a view lifted for another column': ['ALTER TABLE item ALTER id TYPE bigint', DROP, ADD],
    })) {
      it(`with ${form}`, async () => {
        const error = await refusal(db, () => migrate(migration(up)), 'WOULD_LOSE_DATA')
        expect(error.column).to.equal('price')
        expect(error.message).to.match(/ALTER TABLE "public"."item" ALTER COLUMN "price" TYPE bigint$/)
        expect(await db.column('SELECT price FROM item')).to.deep.equal([10, 20, 30])
      })
    }

    it('with changeColumn to a new name and type', async () => {
      const up = (runner) =>
        runner.changeColumn(
          'item',
          'price',
          new TableColumn({ name: 'cost', type: 'bigint', isNullable: true }),
        )
      await refusal(db, () => migrate(migration(up), { entities: declare('cost') }), 'WOULD_LOSE_DATA')
    })

    it('with a drop and an add in two transactions', async () => {
      const Item = new EntitySchema({
        name: 'item',
        columns: { id: { type: 'int', primary: true }, price: { type: 'bigint' } },
      })
      await refusal(
        db,
        () =>
          migrate([migration(DROP), migration(ADD)], { transaction: 'each', entities: [Item, ...declare()] }),
        'WOULD_LOSE_DATA',
      )
    })

    it('and allows a column to be replaced by a copy twice', async () => {
      const replace = [
        'ALTER TABLE item ADD wider bigint',
        'UPDATE item SET wider = price',
        DROP,
        'ALTER TABLE item RENAME wider TO price',
      ]
      await migrate(migration([...replace, ...replace]))
      expect(await db.column('SELECT price FROM top')).to.deep.equal(['10', '20', '30'])
    })

    it('and allows it for a generated column', async () => {
      const add = (factor) => `ALTER TABLE item ADD gross int GENERATED ALWAYS AS (id * ${factor}) STORED`
      await db.rows(`${add(2)}; CREATE VIEW gross AS SELECT gross FROM item`)
      await migrate(migration(['ALTER TABLE item DROP gross', add(3)]))
      expect(await db.column('TABLE gross')).to.deep.equal([3, 6, 9])
    })

    it('and allows it for a column with no values, a copy made first, or allowColumnRecreate', async () => {
      const migrations = [
        migration([
          'ALTER TABLE item ADD wider bigint',
          'UPDATE item SET wider = price',
          DROP,
          'ALTER TABLE item RENAME wider TO price',
        ]),
      ]
      await migrate(migrations)
      expect(await db.column('SELECT price FROM top')).to.deep.equal(['10', '20', '30'])
      migrations.push(migration([DROP, ADD]))
      await migrate(migrations, { subscribers: [PgViewsSubscriber.configure({ allowColumnRecreate: true })] })
      migrations.push(migration([DROP, 'ALTER TABLE item ADD price text']))
      await migrate(migrations)
      expect(await columnsOf(db, 'top')).to.include('price text')
    })
  })
})
