import { expect } from 'chai'
import { pgViews } from 'pgviews-typeorm'
import { belongings, columnsOf, debris } from '../../support/catalog'
import { failure, refusal } from '../../support/failure'
import { isPublic, migrate, RETYPE, steps } from '../../support/migrating'
import { useOwnServer } from '../../support/server'
import { deploy, handle, itemDatabase, matview, view } from '../../support/views'

describe('access to a view that is made anew', () => {
  let db
  beforeEach(
    async () => (db = await itemDatabase('CREATE TABLE migrations (id serial, timestamp bigint, name text)')),
  )

  /** Each declares `v`, and makes it anew with a bigint for its price. */
  const ways = {
    'a swap': [
      matview('v', 'SELECT id, price::bigint FROM item'),
      async (v) => (await handle(db, [v])).refresh('v', { swap: true }),
    ],
    'a forced sync': [
      view('v', 'SELECT id, price FROM item'),
      () => deploy(db, [view('v', 'SELECT id, price::bigint FROM item')], { force: true }),
    ],
    'a migration under a plain view': [
      view('v', 'SELECT id, price FROM item'),
      (v) => migrate(db, [v], steps(RETYPE)),
    ],
    'a migration under a materialized view': [
      matview('v', 'SELECT id, price FROM item'),
      (v) => migrate(db, [v], steps(RETYPE)),
    ],
  }

  for (const [how, [v, remake]] of Object.entries(ways)) {
    async function expectKept(read) {
      await db.rows("INSERT INTO item VALUES (4, 'rivet', 40)")
      const before = await read()
      const done = await remake(v)
      expect([await read(), await columnsOf(db, 'v'), await debris(db)]).to.deep.equal([
        before,
        ['id integer', 'price bigint'],
        [],
      ])
      expect(done.logger?.text() ?? '').to.not.contain('Refilling')
    }

    describe(`by ${how}`, () => {
      beforeEach(() => deploy(db, [v]))

      it('is exactly what it was, though an event trigger grants on each new view', async () => {
        await db.rows(`CREATE VIEW above AS SELECT id FROM v;
          CREATE FUNCTION open_up() RETURNS event_trigger LANGUAGE plpgsql AS $$ DECLARE made text; BEGIN
            FOR made IN SELECT object_identity FROM pg_event_trigger_ddl_commands() WHERE object_type LIKE '%view' LOOP
              EXECUTE format('GRANT SELECT, UPDATE (id) ON %s TO PUBLIC', made);
            END LOOP; END $$;
          CREATE EVENT TRIGGER open_up ON ddl_command_end WHEN TAG IN ('CREATE VIEW', 'CREATE MATERIALIZED VIEW') EXECUTE FUNCTION open_up()`)
        await expectKept(async () => [await belongings(db, 'v'), await belongings(db, 'above')])
      })

      it('goes on through its functions, which keep their owners, grants, comments and settings', async () => {
        const [owner, caller, stranger] = [
          await db.createRole(),
          await db.createRole(),
          await db.createRole(),
        ]
        await db.rows(`
          CREATE FUNCTION all_rows(least_id int DEFAULT 0) RETURNS SETOF v STABLE SECURITY DEFINER SET work_mem = '8MB'
            LANGUAGE sql AS 'SELECT * FROM public.v WHERE id > least_id';
          CREATE FUNCTION id_of(r v) RETURNS int IMMUTABLE STRICT COST 7 RETURN (r).id;
          CREATE FUNCTION id_of(many v[], OUT id int, OUT one v) LANGUAGE plpgsql AS 'BEGIN one = many[1]; id = public.id_of(one); END';
          CREATE FUNCTION last_id() RETURNS int BEGIN ATOMIC SELECT max(id_of(r)) FROM all_rows() r; END;
          CREATE PROCEDURE look(wanted int) BEGIN ATOMIC SELECT count(id) FROM v WHERE id = wanted; END;
          CREATE VIEW callers AS SELECT id, last_id() FROM all_rows(); GRANT SELECT ON callers TO ${caller};
          ALTER FUNCTION id_of(v) OWNER TO ${owner}; COMMENT ON FUNCTION all_rows IS 'All rows'; COMMENT ON PROCEDURE look IS 'A look';
          REVOKE ALL ON FUNCTION all_rows FROM PUBLIC; GRANT EXECUTE ON FUNCTION all_rows TO ${owner} WITH GRANT OPTION;
          SET ROLE ${owner}; GRANT EXECUTE ON FUNCTION all_rows TO ${caller}; RESET ROLE;
          ALTER DEFAULT PRIVILEGES GRANT EXECUTE ON FUNCTIONS TO ${stranger};
          CREATE FUNCTION open_up() RETURNS event_trigger LANGUAGE plpgsql AS $$ DECLARE made text; BEGIN
            FOR made IN SELECT object_identity FROM pg_event_trigger_ddl_commands() WHERE object_identity !~ 'pgviews' LOOP
              EXECUTE format('GRANT EXECUTE ON ROUTINE %s TO ${caller}', made);
            END LOOP; END $$;
          CREATE EVENT TRIGGER open_up ON ddl_command_end WHEN TAG IN ('CREATE FUNCTION') EXECUTE FUNCTION open_up()`)
        await expectKept(async () => [
          await belongings(db, 'callers'),
          await db.rows(`SELECT oid::regprocedure::text, prosecdef, proconfig, procost, provolatile, proisstrict, proowner, obj_description(oid, 'pg_proc'),
            ARRAY(SELECT unnest(coalesce(proacl, acldefault('f', proowner)))::text ORDER BY 1) FROM pg_proc WHERE oid >= 16384 ORDER BY 1`),
        ])
        expect(
          await db.rows(
            'SELECT count(*), max(last_id), (SELECT (id_of(array_agg(v))).id FROM v) FROM callers',
          ),
        ).to.deep.equal([{ count: '4', max: 4, id: 1 }])
      })

      it('goes on through a policy, which keeps its roles and comment', async () => {
        const reader = await db.createRole()
        await db.rows(`CREATE TABLE doc AS SELECT generate_series(1, 9) AS id; ALTER TABLE doc ENABLE ROW LEVEL SECURITY;
          GRANT SELECT ON doc, v TO ${reader}; CREATE POLICY listed ON doc TO ${reader}
            USING (EXISTS (SELECT FROM v WHERE v.id = doc.id)) WITH CHECK (id IN (SELECT id FROM v));
          COMMENT ON POLICY listed ON doc IS 'Listed only'`)
        await expectKept(() =>
          db.rows(
            "SELECT p.*, obj_description(oid, 'pg_policy') FROM pg_policies p JOIN pg_policy ON polname = policyname",
          ),
        )
        expect((await (await db.connect(reader)).query('TABLE doc')).rowCount).to.equal(4)
      })
    })
  }

  for (const [how, change] of Object.entries({
    'a sync': (declare) => deploy(db, declare('price::bigint'), { force: true }),
    'a migration': (declare) => migrate(db, declare('price'), steps(RETYPE)),
  })) {
    it(`goes on for declared views that call functions on its rows, in ${how}`, async () => {
      const declare = (price) => [
        view('listed', 'SELECT * FROM all_rows()'),
        matview('ids', 'SELECT id_of(v) FROM v'),
        matview('v', `SELECT id, ${price} FROM item`),
      ]
      await deploy(db, declare('price').slice(2))
      await db.rows(
        "CREATE FUNCTION all_rows() RETURNS SETOF v LANGUAGE sql AS 'TABLE public.v'; CREATE FUNCTION id_of(r v) RETURNS int RETURN (r).id",
      )
      await deploy(db, declare('price + 0 AS price'))
      await db.rows("INSERT INTO item VALUES (4, 'rivet', 40)")
      await change(declare)
      expect([await columnsOf(db, 'listed'), await db.column('TABLE ids')]).to.deep.equal([
        ['id integer', 'price bigint'],
        [1, 2, 3, 4],
      ])
    })
  }

  for (const [what, create] of Object.entries({
    'a function whose text names a column that is gone':
      "CREATE FUNCTION kept(v) RETURNS int LANGUAGE sql AS 'SELECT $1.price'",
    'an aggregate':
      'CREATE FUNCTION step(v, int) RETURNS v RETURN $1; CREATE AGGREGATE kept(int) (sfunc = step, stype = v)',
    'a default that calls one of its functions':
      "CREATE FUNCTION first_row() RETURNS v LANGUAGE sql AS 'TABLE v'; CREATE TABLE kept (id int DEFAULT (first_row()).id)",
  })) {
    it(`is refused for ${what}`, async () => {
      await deploy(db, [view('v', 'SELECT id, price FROM item')])
      await db.rows(create)
      const error = await refusal(
        db,
        () => deploy(db, [view('v', 'SELECT id FROM item')], { force: true }),
        'WOULD_LOSE_OBJECT',
      )
      expect(error.message).to.contain('kept')
    })
  }

  it('is not dropped from under a function', async () => {
    const views = await handle(db, [view('v', 'TABLE item')])
    await views.sync()
    await db.rows("CREATE FUNCTION kept() RETURNS SETOF v LANGUAGE sql AS 'TABLE v'")
    expect((await refusal(db, () => views.clear(), 'WOULD_LOSE_OBJECT')).message).to.contain('kept()')
  })

  describe('in a transaction that keeps its snapshot', () => {
    const entities = [matview('v', 'SELECT id, price FROM item')]
    const revoke = () => db.rows('REVOKE SELECT ON v FROM PUBLIC')
    const setUp = async () => {
      await deploy(db, entities)
      await db.rows('GRANT SELECT ON v TO PUBLIC')
    }

    it("is refused for a caller's swap, which could not see a REVOKE", async () => {
      await setUp()
      const dataSource = await db.open({ entities })
      await dataSource.transaction('REPEATABLE READ', async (manager) => {
        await manager.query('SELECT 1')
        await revoke()
        const error = await failure(pgViews(manager).refresh('v', { swap: true }), 'WOULD_LOSE_OBJECT')
        expect(error.message).to.contain('READ COMMITTED')
      })
      expect(await isPublic(db, 'v')).to.equal(false)
    })

    it('is refused for a migration if a REVOKE came after the snapshot', async () => {
      // Transactions in other databases keep dead rows in pg_class. If they fill the page of the view's row, the
      // migration's snapshot shows that row twice, and the refusal is a DATABASE_ERROR.
      await useOwnServer()
      db = await itemDatabase()
      await setUp()
      const up = steps('SET TRANSACTION ISOLATION LEVEL REPEATABLE READ', 'SELECT 1', revoke, RETYPE)
      await failure(migrate(db, entities, up), 'WOULD_LOSE_OBJECT')
      expect(await isPublic(db, 'v')).to.equal(false)
    })
  })
})
