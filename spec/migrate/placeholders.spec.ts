import { expect } from 'chai'
import { belongings, columnsOf, debris, oid, oids, viewNames } from '../support/catalog'
import { createDatabase } from '../support/database'
import { failure, refusal } from '../support/failure'
import { isPublic, migrate, MODES, replaceEnum, RETYPE, SIZES, steps } from '../support/migrating'
import { copiesOf } from '../support/templates'
import { deploy, itemDatabase, ITEMS, matview, view } from '../support/views'

describe('between two statements, every view exists', () => {
  let db
  const entities = [view('priced', 'SELECT id, price FROM item')]
  const run = (...list) => migrate(db, entities, steps(...list))
  const afterRetype = (...list) => migrate(db, entities, [steps(RETYPE), steps(...list)])
  /** Between these, the views on `price` do not fit. */
  const [GOES, RETURNS] = [
    ['ALTER TABLE item ADD cost bigint', 'UPDATE item SET cost = price', 'ALTER TABLE item DROP price'],
    'ALTER TABLE item RENAME cost TO price',
  ]

  const newDatabase = copiesOf(async () => {
    const db = await itemDatabase(`CREATE TABLE migrations (id serial, timestamp bigint, name text);
      CREATE VIEW report AS SELECT id, price FROM item; CREATE MATERIALIZED VIEW dear AS SELECT id, price FROM item WHERE price > 20`)
    await deploy(db, entities)
    await db.rows('GRANT SELECT ON priced, report, dear TO PUBLIC')
    return db
  })
  beforeEach(async () => (db = await newDatabase()))

  for (const [state, before, after] of [
    ['after a retype', [RETYPE], []],
    ['as a placeholder', GOES, [RETURNS]],
  ]) {
    const meanwhile = (...list) => run(...before, ...list, ...after)

    it(`is found by look-ups ${state}`, async () => {
      let seen
      await meanwhile(async (runner) => {
        const listed =
          await runner.query(`SELECT table_name AS name FROM information_schema.views WHERE table_schema = 'public'
          UNION SELECT matviewname FROM pg_matviews ORDER BY 1`)
        seen = [await runner.hasTable('report'), listed.map(({ name }) => name)]
      })
      expect(seen).to.deep.equal([true, ['dear', 'priced', 'report']])
    })

    it(`takes a REVOKE ${state}`, async () => {
      await meanwhile(
        'REVOKE ALL ON ALL TABLES IN SCHEMA public FROM PUBLIC',
        'GRANT SELECT ON dear TO PUBLIC',
      )
      expect([
        await isPublic(db, 'report'),
        await isPublic(db, 'priced'),
        await isPublic(db, 'dear'),
      ]).to.deep.equal([false, false, true])
    })

    it(`is left alone by IF NOT EXISTS ${state}`, async () => {
      await meanwhile('CREATE MATERIALIZED VIEW IF NOT EXISTS dear AS SELECT id FROM item')
      expect(await db.rows('TABLE dear')).to.deep.equal([{ id: 3, price: '30' }])
    })

    it(`can be replaced, with other columns too, or renamed ${state}`, async () => {
      await db.rows("COMMENT ON VIEW report IS 'kept'")
      const before = await belongings(db, 'report')
      await meanwhile(
        'CREATE OR REPLACE VIEW report AS SELECT name FROM item',
        'ALTER MATERIALIZED VIEW dear RENAME TO costly',
      )
      expect([
        await columnsOf(db, 'report'),
        await belongings(db, 'report'),
        await db.column('TABLE costly'),
      ]).to.deep.equal([['name text'], before, [3]])
    })

    it(`survives savepoints that are rolled back ${state}`, async () => {
      const fails = (runner) =>
        failure(
          runner.manager.transaction((nested) => nested.query('ALTER TABLE item DROP CONSTRAINT absent')),
        )
      await meanwhile(
        'SAVEPOINT s',
        'DROP VIEW report, priced',
        'ALTER TABLE item ALTER id TYPE bigint',
        'ROLLBACK TO s',
        fails,
        'RESET ALL',
        'SAVEPOINT t',
        'ROLLBACK TO t',
      )
      expect([
        await isPublic(db, 'report'),
        await isPublic(db, 'priced'),
        await db.column('TABLE dear'),
      ]).to.deep.equal([true, true, [3]])
    })
  }

  it("is found by TypeORM's dropView", async () => {
    await db.rows(`CREATE TABLE typeorm_metadata (type text, database text, schema text, "table" text, name text, value text);
      INSERT INTO typeorm_metadata (type, schema, name, value) VALUES ('VIEW', 'public', 'report', 'SELECT id, price FROM item')`)
    await afterRetype((runner) => runner.dropView('report'))
    expect(await oid(db, 'report')).to.equal(null)
  })

  it('hides a view of its name further down the search path', async () => {
    await db.rows('CREATE SCHEMA other; CREATE VIEW other.report AS SELECT 999 AS id')
    await afterRetype('SET LOCAL search_path = public, other', 'CREATE TABLE copied AS SELECT id FROM report')
    expect(await db.column('TABLE copied')).to.deep.equal([1, 2, 3])
  })

  for (const name of ['report', 'dear']) {
    it(`gives an error, and no rows, for a read of the placeholder ${name}`, async () => {
      const error = await refusal(db, () => run(...GOES, `CREATE TABLE copied AS TABLE ${name}`, RETURNS))
      expect(error.message).to.contain(`public.${name} is a placeholder`)
    })
  }

  it("refuses to commit a view that was made from a placeholder's definition", async () => {
    const saveAndRemake = async (runner) => {
      const [{ saved }] = await runner.query("SELECT pg_get_viewdef('report') AS saved")
      await runner.query(`DROP VIEW report; CREATE VIEW report AS ${saved}`)
    }
    await refusal(db, () => run(...GOES, saveAndRemake, RETURNS), 'WOULD_LOSE_OBJECT')
  })

  it('keeps its OID, its options and all that is built on it where its columns stay the same', async () => {
    await db.rows(`CREATE VIEW chosen WITH (security_barrier, check_option = local) AS SELECT id FROM item WHERE price > 10;
      CREATE MATERIALIZED VIEW kept AS TABLE chosen; CREATE FUNCTION every_chosen() RETURNS SETOF chosen LANGUAGE sql AS 'TABLE chosen'`)
    const state = async () => [
      await oids(db, 'chosen', 'kept'),
      await belongings(db, 'chosen'),
      await db.column('SELECT id FROM every_chosen()'),
    ]
    const before = await state()
    await run(RETYPE)
    expect(await state()).to.deep.equal(before)
  })

  it('comes back from its first text, with no casts from the types in between', async () => {
    await db.rows('CREATE VIEW next AS SELECT price + 1 AS price FROM item')
    const definition = () => db.value("SELECT pg_get_viewdef('next')")
    const before = await definition()
    await run('ALTER TABLE item ALTER price TYPE numeric', 'ALTER TABLE item ALTER price TYPE int')
    expect(await definition()).to.equal(before)
  })

  it('follows columns that swap their names between two retypes', async () => {
    const swap = ['id TO other', 'price TO id', 'other TO price'].map(
      (names) => `ALTER TABLE item RENAME ${names}`,
    )
    await migrate(db, [], steps(RETYPE, ...swap, 'ALTER TABLE item ALTER id TYPE int'), {
      own: { prune: true },
    })
    expect(await db.rows('TABLE report LIMIT 1')).to.deep.equal([{ id: 1, price: 10 }])
  })

  it('does not make do with another function or table of the name that it had', async () => {
    await db.rows(`CREATE FUNCTION fee(int) RETURNS text RETURN 'old'; CREATE FUNCTION fee(numeric) RETURNS text RETURN 'other';
      CREATE VIEW fees AS SELECT fee(1); CREATE TABLE part AS SELECT 'archived' AS origin`)
    await run(
      'DROP FUNCTION fee(int)',
      "CREATE FUNCTION fee(int) RETURNS text RETURN 'new'",
      'ALTER TABLE part RENAME TO archive',
      'CREATE TABLE part (origin text); CREATE VIEW parts AS TABLE part',
      'DROP TABLE part',
      "CREATE TABLE part AS SELECT 'new' AS origin",
    )
    expect(await db.column('TABLE fees UNION ALL TABLE parts')).to.deep.equal(['new', 'new'])
  })

  it('is told from its namesake in another schema', async () => {
    await db.rows(`CREATE SCHEMA api; CREATE MATERIALIZED VIEW api.dear AS SELECT price FROM item;
      CREATE VIEW api.priced AS TABLE priced; CREATE VIEW api.item AS TABLE priced`)
    const block = 'DO $$ BEGIN ALTER TABLE item ADD note text; DROP VIEW priced CASCADE; END $$'
    await run(RETYPE, 'REFRESH MATERIALIZED VIEW dear', block, 'DROP VIEW IF EXISTS priced CASCADE')
    for (const name of ['dear', 'priced', 'item'])
      expect(await db.rows(`TABLE api.${name}`)).to.have.length(3)
  })

  it('stays dropped if it is hand-made and the migration names it, though it fell with a declared one', async () => {
    await db.rows('CREATE VIEW one AS TABLE priced; CREATE VIEW two AS TABLE priced')
    await run('DO $$ BEGIN DROP VIEW one; DROP VIEW priced CASCADE; END $$', 'DROP VIEW IF EXISTS two')
    expect(await viewNames(db)).to.deep.equal(['dear', 'priced', 'report'])
  })

  it('comes back though the migration takes on a role with fewer rights, or drops one that had a grant', async () => {
    const reader = await db.createRole()
    await db.rows(`CREATE ROLE ${reader}_gone; GRANT SELECT ON priced TO ${reader}_gone`)
    await run(
      RETYPE,
      `SET LOCAL ROLE ${reader}`,
      'TABLE priced',
      'RESET ROLE',
      'DROP VIEW priced',
      `DROP ROLE ${reader}_gone`,
    )
    expect(await isPublic(db, 'priced')).to.equal(true)
  })

  it('gives a view that is made from a lifted one the columns of its declaration', async () => {
    await migrate(
      db,
      [view('priced', 'SELECT id, price, name FROM item')],
      steps(RETYPE, 'CREATE VIEW above AS TABLE priced'),
    )
    expect(await columnsOf(db, 'above')).to.include('name text')
  })

  for (const statement of ['CREATE VIEW above AS TABLE taxed', 'CREATE TABLE above (LIKE taxed)']) {
    it(`has no placeholder without columns for ${statement}`, async () => {
      const up = steps('GRANT SELECT ON taxed TO PUBLIC', statement, 'ALTER TABLE item ADD tax int')
      const error = await refusal(db, () =>
        migrate(db, [...entities, view('taxed', 'SELECT tax FROM item')], up),
      )
      expect(error.code).to.equal('42P01')
    })
  }

  it('shows a migration that reads a lifted view its declaration', async () => {
    await db.rows(
      "CREATE FUNCTION count_priced() RETURNS bigint LANGUAGE plpgsql AS 'BEGIN RETURN (SELECT count(*) FROM priced); END'",
    )
    const edited = [view('priced', 'SELECT id, price FROM item WHERE id > 1')]
    await migrate(db, edited, steps(RETYPE, 'CREATE TABLE counted AS SELECT count_priced()'))
    expect(await db.column('TABLE counted')).to.deep.equal(['2'])
  })

  for (const transaction of MODES) {
    it(`gives a statement the declared views that it names on an empty database, in mode ${transaction}`, async () => {
      db = await createDatabase()
      const declared = [
        view('taxed', 'SELECT id, tax FROM item'),
        view('cheap', 'SELECT id FROM item'),
        matview('stored', 'TABLE cheap'),
      ]
      const tables = steps(ITEMS)
      const grants = steps('GRANT SELECT ON taxed, stored TO PUBLIC', 'CREATE TABLE copied AS TABLE stored')
      await migrate(db, declared, [tables, grants, steps('ALTER TABLE item ADD tax int')], {
        transaction,
      })
      expect([
        await isPublic(db, 'taxed'),
        await isPublic(db, 'stored'),
        await isPublic(db, 'cheap'),
      ]).to.deep.equal([true, true, false])
      expect([await db.column('TABLE copied'), await db.column('TABLE taxed')]).to.deep.equal([
        [1, 2, 3],
        [1, 2, 3],
      ])
    })

    it(`lets a later REVOKE reach a declared view that a migration dropped, in mode ${transaction}`, async () => {
      await migrate(
        db,
        entities,
        [steps('DROP VIEW priced'), steps('REVOKE ALL ON ALL TABLES IN SCHEMA public FROM PUBLIC')],
        { transaction },
      )
      expect(await isPublic(db, 'priced')).to.equal(false)
    })
  }

  it('gives CREATE INDEX CONCURRENTLY its declared view on an empty database', async () => {
    db = await createDatabase()
    await migrate(
      db,
      [matview('stored', 'TABLE item')],
      steps(ITEMS, 'CREATE INDEX CONCURRENTLY by_name ON stored (name)'),
      { transaction: 'none' },
    )
    expect([await oid(db, 'by_name'), await db.column('TABLE stored')]).to.satisfy(
      ([index, ids]) => index && ids.length === 3,
    )
  })

  describe('and none blocks', () => {
    const create = (name) => `CREATE FUNCTION ${name}(target text) RETURNS int LANGUAGE plpgsql
      AS $$ BEGIN EXECUTE format('ALTER TABLE %I ALTER price TYPE bigint', target); RETURN 1; END $$`
    for (const [what, list] of Object.entries({
      'a function in pg_temp': [create('pg_temp.widen'), "SELECT pg_temp.widen('item')"],
      'a function with a parameter': [
        create('widen'),
        (runner) => runner.query('SELECT widen($1)', ['item']),
      ],
      'a function for rows of a catalog': [
        create('widen'),
        "SELECT widen(tablename) FROM pg_tables WHERE tablename = 'item'",
      ],
      'a function in an INSERT': [
        create('widen'),
        "CREATE TABLE done (n int); INSERT INTO done SELECT widen('item')",
      ],
      'a function behind another': [
        create('widen'),
        "CREATE FUNCTION outer_one() RETURNS int RETURN widen('item')",
        'VALUES (outer_one())',
      ],
      'a trigger': [
        `CREATE TABLE jobs (n int); CREATE FUNCTION work() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN ${RETYPE}; RETURN NULL; END'`,
        'CREATE TRIGGER work AFTER INSERT ON jobs EXECUTE FUNCTION work()',
        'INSERT INTO jobs VALUES (1)',
      ],
    })) {
      it(what, async () => {
        await run(...list)
        expect([await db.column('SELECT price FROM dear'), await columnsOf(db, 'priced')]).to.deep.equal([
          ['30'],
          ['id integer', 'price bigint'],
        ])
      })
    }

    it('ALTER EXTENSION', async () => {
      await db.rows(`CREATE EXTENSION pg_stat_statements VERSION '1.8';
        CREATE VIEW queries AS SELECT query FROM pg_stat_statements; GRANT SELECT ON queries TO PUBLIC`)
      await run("ALTER EXTENSION pg_stat_statements UPDATE TO '1.9'")
      expect([
        await isPublic(db, 'queries'),
        await db.value("SELECT pg_get_viewdef('queries') ~ 'FROM pg_stat_statements'"),
      ]).to.deep.equal([true, true])
    })

    it('a change to a table whose rows a materialized view stores', async () => {
      const declared = [
        ...entities,
        matview('packed', 'SELECT array_agg(item ORDER BY id) AS items FROM item'),
      ]
      await deploy(db, declared)
      await migrate(
        db,
        declared,
        steps('ALTER TABLE item ALTER name TYPE varchar(9)', 'ALTER TABLE item ADD stock int DEFAULT 5'),
      )
      expect(await db.value('SELECT items[3]::text FROM packed')).to.equal('(3,hinge,30,5)')
    })

    for (const name of ['size', 'item_size']) {
      it(`TypeORM's replacement of an enum by ${name}`, async () => {
        await db.rows(`${SIZES} CREATE VIEW small AS SELECT id FROM item WHERE size = 'small';
          CREATE MATERIALIZED VIEW sizes AS SELECT id, size FROM item; CREATE INDEX few ON sizes (id) WHERE size = 'small'`)
        await run(...replaceEnum(name))
        expect([await db.column('TABLE small'), await columnsOf(db, 'sizes')]).to.deep.equal([
          [1, 2, 3],
          ['id integer', `size ${name}`],
        ])
        expect([(await belongings(db, 'sizes')).indexes[0], await debris(db)]).to.satisfy(
          ([index, left]) => index.includes(`'small'::${name}`) && left.length === 0,
        )
      })
    }

    it("a drop, though a function that blocks it stays the migration's own mistake", async () => {
      await db.rows("CREATE FUNCTION every_row() RETURNS SETOF report LANGUAGE sql AS 'TABLE report'")
      const error = await refusal(db, () => run('DROP VIEW report'))
      expect([error.name, error.code, await viewNames(db)]).to.deep.equal([
        'QueryFailedError',
        '2BP01',
        ['dear', 'priced', 'report'],
      ])
    })
  })

  for (const transaction of ['all', 'each']) {
    it(`keeps a REVOKE that follows a drop which was rolled back, in mode ${transaction}`, async () => {
      const db = await itemDatabase()
      const entities = [view('priced', 'TABLE item')]
      await deploy(db, entities)
      await db.rows('GRANT SELECT ON priced TO PUBLIC')
      const revokeIfThere = async (runner) => {
        if (await runner.hasTable('priced')) await runner.query('REVOKE ALL ON priced FROM PUBLIC')
      }
      const undone = ['SAVEPOINT trying', 'DROP VIEW IF EXISTS priced', 'ROLLBACK TO trying']
      await migrate(db, entities, [steps('DROP VIEW priced'), steps(...undone, revokeIfThere)], {
        transaction,
      })
      expect(await isPublic(db, 'priced')).to.equal(false)
    })
  }
})
