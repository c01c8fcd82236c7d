import { expect } from 'chai'
import { setFlagsFromString } from 'node:v8'
import { runInNewContext } from 'node:vm'
import { DataSource, EntitySchema, TableColumn } from 'typeorm'
import { bitStringColumn, pgViews, PgViewsSubscriber } from 'pgviews-typeorm'
import { columnsOf, viewNames } from '../support/catalog'
import { failure, refusal } from '../support/failure'
import { isPublic, migrate, MODES, RETYPE, steps } from '../support/migrating'
import { deploy, itemDatabase, matview, migrator, view } from '../support/views'

describe('the subscriber does no harm', () => {
  let db
  const entities = [view('priced', 'SELECT id, price FROM item'), matview('stored', 'TABLE priced')]
  beforeEach(async () => {
    db = await itemDatabase(
      'CREATE TABLE migrations (id serial, timestamp bigint, name text); CREATE TABLE tag (id serial, name text)',
    )
    await deploy(db, entities)
    await db.rows('GRANT SELECT ON priced, stored TO PUBLIC')
  })

  for (const transaction of MODES) {
    it(`runs a block that drops declared views once, in mode ${transaction}`, async () => {
      const block = "DO $$ BEGIN INSERT INTO tag (name) VALUES ('a'); DROP VIEW priced CASCADE; END $$"
      await migrate(db, entities, steps(block), { transaction })
      expect([await db.column('SELECT id FROM tag'), await isPublic(db, 'stored')]).to.deep.equal([[1], true])
    })

    it(`lets a REVOKE hold on a declared view that the migration made again, in mode ${transaction}`, async () => {
      const remake = ['DROP MATERIALIZED VIEW stored', 'CREATE MATERIALIZED VIEW stored AS TABLE priced']
      await migrate(db, entities, steps(...remake, 'REVOKE ALL ON stored FROM PUBLIC'), { transaction })
      expect([await isPublic(db, 'stored'), await isPublic(db, 'priced')]).to.deep.equal([false, true])
    })

    it(`lets a migration make again the views that fell to its CASCADE, in mode ${transaction}`, async () => {
      const remake = [
        'CREATE VIEW priced AS SELECT id, price FROM item',
        'CREATE MATERIALIZED VIEW IF NOT EXISTS stored AS TABLE priced',
      ]
      await migrate(
        db,
        entities,
        [steps('DROP VIEW priced CASCADE'), steps(...remake, 'CREATE INDEX ON stored (id)')],
        { transaction },
      )
      expect([await db.column('SELECT id FROM stored'), await isPublic(db, 'stored')]).to.deep.equal([
        [1, 2, 3],
        true,
      ])
    })
  }

  it('lets a REVOKE hold in the block that makes the view again', async () => {
    const block = `DO $$ BEGIN DROP MATERIALIZED VIEW stored; CREATE MATERIALIZED VIEW stored AS TABLE priced;
      REVOKE ALL ON stored FROM PUBLIC; END $$`
    await migrate(db, entities, steps(block))
    expect(await isPublic(db, 'stored')).to.equal(false)
  })

  it('gives the grants back where that block revokes on something else', async () => {
    const block = `DO $$ BEGIN DROP MATERIALIZED VIEW stored; CREATE MATERIALIZED VIEW stored AS TABLE priced;
      REVOKE ALL ON tag FROM PUBLIC; END $$`
    await migrate(db, entities, steps(block))
    expect(await isPublic(db, 'stored')).to.equal(true)
  })

  it('runs a procedure that commits once', async () => {
    await db.rows(
      'CREATE PROCEDURE fill() LANGUAGE plpgsql AS $$ BEGIN INSERT INTO tag (name) VALUES ($m$-- a$m$); COMMIT; END $$',
    )
    await migrate(db, entities, steps('CALL fill()'), { transaction: 'none' })
    expect(await db.column('SELECT id FROM tag')).to.deep.equal([1])
  })

  it('leaves the transaction aborted after a failure that the migration swallows', async () => {
    const swallow = (runner) => runner.query('ALTER TABLE item ALTER price TYPE date').catch(() => {})
    expect((await refusal(db, () => migrate(db, entities, steps(swallow)))).code).to.equal('25P02')
  })

  it("works under an empty search_path, and keeps the views' home under another", async () => {
    await db.rows('CREATE SCHEMA audit')
    const up = steps(
      "SELECT pg_catalog.set_config('search_path', '', false)",
      'ALTER TABLE ONLY public.item ALTER price TYPE bigint',
      'SET search_path TO audit, public',
      'CREATE TABLE log (id int)',
    )
    await migrate(db, [...entities, view('added', 'SELECT id FROM item')], up, { poolSize: 1 })
    expect(await viewNames(db)).to.deep.equal(['added', 'priced', 'stored'])
    expect(
      await db.column("SELECT relname::text FROM pg_class WHERE relnamespace = 'audit'::regnamespace"),
    ).to.deep.equal(['log'])
  })

  it('gives writes no savepoint, though a trigger executes SQL and a value names a view', async () => {
    await db.rows(`CREATE FUNCTION audit() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN EXECUTE 'SELECT 1'; RETURN NEW; END $$;
      CREATE TRIGGER audit BEFORE UPDATE ON item FOR EACH ROW EXECUTE FUNCTION audit()`)
    const writes = [1, 2, 3].flatMap((id) => [
      (runner) => runner.query('UPDATE item SET name = $1 WHERE id = $2', ['x', id]),
      "INSERT INTO tag (name) VALUES ('from stored')",
    ])
    const { logger } = await migrate(db, entities, steps(RETYPE, ...writes))
    expect(await db.column('SELECT xmin::text FROM item UNION SELECT xmin::text FROM tag')).to.have.length(1)
    expect(logger.text()).to.not.contain('Refilling')
  })

  it('keeps no results or parameters in memory', async () => {
    setFlagsFromString('--expose-gc')
    const heap = () => (runInNewContext('gc')(), process.memoryUsage().heapUsed)
    let growth
    await migrate(
      db,
      entities,
      steps(async (runner) => {
        const before = heap()
        for (let n = 0; n < 40; n++)
          await runner.query('SELECT $1::text', [Buffer.alloc(1_000_000, 65 + n).toString()])
        growth = heap() - before
      }),
    )
    expect(growth).to.be.below(10_000_000)
  })

  it('runs SQL that is too deep or too large for the parser, and still steps aside', async () => {
    const deep = (terms) => Array(terms).fill('1').join('+')
    const tooDeep = (runner) =>
      runner.manager
        .transaction((nested) => nested.query(`CREATE VIEW deep AS SELECT ${deep(30_000)}`))
        .catch(() => {})
    const large = `ALTER TABLE item /* ${'x'.repeat(300_000)} */ ALTER price TYPE bigint`
    await migrate(
      db,
      entities,
      steps(...Array(8).fill(tooDeep), `CREATE TABLE sums AS SELECT ${deep(3000)} AS total`, large),
    )
    expect([await db.column('TABLE sums'), await columnsOf(db, 'stored')]).to.deep.equal([
      [3000],
      ['id integer', 'price bigint'],
    ])
  })

  it('finds the ends of statements where the server does', async () => {
    const script = `INSERT INTO tag (name) VALUES ('a;b'), (E'c\\';d'), ($x$e;$$;f$x$), ('g'';h'), (text'i\\'); -- it's; over
      /* one; /* two; */ three; */ CREATE FUNCTION pair() RETURNS int BEGIN ATOMIC SELECT 1; SELECT 2; END;
      CREATE TABLE "j;k" (l$m$ int);; ${RETYPE}; INSERT INTO tag (name) VALUES (pair()); SELECT 1 AS one`
    let results
    await migrate(
      db,
      entities,
      steps(async (runner) => (results = await (await runner.connect()).query(script))),
    )
    expect(results.map(({ command }) => command)).to.deep.equal([
      'INSERT',
      'CREATE',
      'CREATE',
      'ALTER',
      'INSERT',
      'SELECT',
    ])
    expect(await db.column('SELECT name FROM tag')).to.deep.equal([
      'a;b',
      "c';d",
      'e;$$;f',
      "g';h",
      'i\\',
      '2',
    ])
  })

  it('leaves whole the strings in which a backslash hides a quotation mark', async () => {
    const continued = `INSERT INTO tag (name) VALUES (E'a'\n'\\'; b'); ${RETYPE}`
    const legacy = `INSERT INTO tag (name) VALUES ('c\\'; d'); ALTER TABLE item ALTER price TYPE numeric`
    await migrate(db, entities, steps(continued, 'SET LOCAL standard_conforming_strings = off', legacy))
    expect([await db.column('SELECT name FROM tag'), await columnsOf(db, 'stored')]).to.deep.equal([
      ["a'; b", "c'; d"],
      ['id integer', 'price numeric'],
    ])
  })

  it('reads a comment after a string with escapes as a comment, whatever it holds', async () => {
    const insert = (comment) => `INSERT INTO tag (name) VALUES (E'a'\n-- ${comment}\n || '; b'); ${RETYPE}`
    await migrate(db, entities, steps(insert("don't"), insert('-'.repeat(200))))
    expect(await db.column('SELECT name FROM tag')).to.deep.equal(['a; b', 'a; b'])
  })

  it("guards the connection's other forms of query", async () => {
    let rows
    await migrate(
      db,
      entities,
      steps(async (runner) => {
        const client = await runner.connect()
        await new Promise((resolve, reject) =>
          client.query(RETYPE, (error) => (error ? reject(error) : resolve())),
        )
        ;({ rows } = await client.query({
          text: 'SELECT price FROM stored WHERE id = $1',
          values: [2],
          rowMode: 'array',
        }))
      }),
    )
    expect(rows).to.deep.equal([['20']])
  })

  it('does nothing on SQLite', async () => {
    const migrations = [steps('CREATE TABLE t AS SELECT 1 AS id')]
    const dataSource = await new DataSource({
      type: 'sqljs',
      migrations,
      migrationsRun: true,
      synchronize: true,
      subscribers: [PgViewsSubscriber],
    }).initialize()
    expect(await dataSource.query('SELECT id FROM t')).to.deep.equal([{ id: 1 }])
    await dataSource.destroy()
  })

  describe('to a BitStringColumn with no view on it', () => {
    const account = (length) =>
      new EntitySchema({
        name: 'account',
        columns: { id: { type: 'int', primary: true }, flags: bitStringColumn({ length }) },
      })
    beforeEach(() =>
      db.rows(
        "CREATE TABLE account (id int PRIMARY KEY, flags bit(4) NOT NULL DEFAULT '0000'); INSERT INTO account VALUES (1, '1010')",
      ),
    )
    const [DROP, ADD] = [
      'ALTER TABLE account DROP flags',
      "ALTER TABLE account ADD flags bit(8) NOT NULL DEFAULT '00000000'",
    ]

    for (const [how, widen] of Object.entries({
      synchronize: () => migrator(db, [account(8)], [], { synchronize: true }),
      'a generated migration': () => migrate(db, [account(8)], steps(DROP, ADD)),
      'a migration with no transaction': () =>
        migrate(db, [account(8)], steps(DROP, ADD), { transaction: 'none' }),
      'a DO block': () => migrate(db, [account(8)], steps(`DO $$ BEGIN ${DROP}; ${ADD}; END $$`)),
      'changeColumn from another name': () =>
        migrate(
          db,
          [account(8)],
          steps('ALTER TABLE account RENAME flags TO bits', (runner) =>
            runner.changeColumn(
              'account',
              'bits',
              new TableColumn({ name: 'flags', type: 'bit', length: '8', isNullable: true }),
            ),
          ),
        ),
    })) {
      it(`by refusing to wipe it in ${how}`, async () => {
        const error = await failure(widen(), 'WOULD_LOSE_DATA')
        expect(error.message).to.contain('TYPE bit(8)')
        expect(await db.column('SELECT flags FROM account')).to.deep.equal(['1010'])
      })
    }

    it('unless allowColumnRecreate is set', async () => {
      await migrate(db, [account(8)], steps(DROP, ADD), { own: { allowColumnRecreate: true } })
      expect(await db.column('SELECT flags FROM account')).to.deep.equal(['00000000'])
    })
  })

  it('gets an error, and does not hang, if it awaits a sync on another connection', async () => {
    const sync = (runner) => pgViews(runner.manager.connection).sync({ lockTimeout: 200 })
    const { message } = await failure(
      migrate(db, [view('priced', 'TABLE item')], steps(RETYPE, sync)),
      'LOCK_TIMEOUT',
    )
    expect([message.includes('pgViews(runner.manager)'), await columnsOf(db, 'item')]).to.deep.equal([
      true,
      ['id integer', 'name text', 'price integer'],
    ])
  })
})
