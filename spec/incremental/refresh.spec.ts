import { expect } from 'chai'
import { EntitySchema } from 'typeorm'
import { pgViews, PgViewsSubscriber } from 'pgviews-typeorm'
import { oid, serverVersion } from '../support/catalog'
import { createDatabase } from '../support/database'
import { failure } from '../support/failure'
import { expectExact, incremental, order, SHOP, SPEND, watch } from '../support/incremental'
import { handle, matview, view } from '../support/views'

const PARTITIONED = `
  CREATE TABLE sale (id int, shop int, amount int) PARTITION BY RANGE (id);
  CREATE TABLE early PARTITION OF sale FOR VALUES FROM (0) TO (100);
  CREATE TABLE late (amount int, shop int, id int);
  ALTER TABLE sale ATTACH PARTITION late FOR VALUES FROM (100) TO (200);
  CREATE INDEX ON sale (shop);
  INSERT INTO sale SELECT n * 10, n % 3, n FROM generate_series(0, 19) n;`
const BY_SHOP = 'SELECT shop AS id, sum(amount) FROM sale GROUP BY 1'

describe('refreshing an incremental view', () => {
  it('recomputes what changed in any mode, and keeps the OID', async () => {
    const { db, settle, state } = await watch()
    const before = await oid(db, 'v')
    for (const [id, options] of [{}, { swap: true }, { concurrently: true }].entries()) {
      await db.rows(`${order(100 + id, 1)}; ${order(200 + id, 2)}`)
      expect(await state()).to.deep.equal({ key: ['id'], pending: 2, untied: [] })
      expect(await settle(options)).to.include({ mode: 'incremental', changedKeys: 2 })
    }
    await db.rows(order(300))
    expect(await settle({ full: true })).to.include({ mode: 'full', changedKeys: 1 })
    expect(await state()).to.include({ pending: 0 })
    expect(await oid(db, 'v')).to.equal(before)
    expect((await failure(db.rows('DELETE FROM v'))).code).to.equal('55000')
  })

  it('logs nothing for columns that it does not read, and finds changes by their bytes', async () => {
    const { db, settle, state } = await watch()
    await db.rows("UPDATE orders SET note = 'seen', total = total; UPDATE customer SET note = 'seen'")
    expect(await state()).to.include({ pending: 0 })
    await db.rows('UPDATE orders SET total = total * 1.0 WHERE id = 1')
    expect(await settle()).to.include({ mode: 'incremental', changedKeys: 1 })
    await db.rows(`${order(100)}; DELETE FROM orders WHERE id = 100`)
    expect(await settle()).to.include({ mode: 'incremental', changedKeys: 0 })
  })

  it('follows every way to write, by key', async () => {
    const { db, after } = await watch(SPEND, {
      setup: `${SHOP} CREATE FUNCTION doubled() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN NEW.total = OLD.total * 2; RETURN NEW; END';
        CREATE TRIGGER doubled BEFORE UPDATE OF note ON orders FOR EACH ROW EXECUTE FUNCTION doubled()`,
    })
    const merge = `MERGE INTO orders o USING (VALUES (1), (2), (70)) s(id) ON o.id = s.id WHEN MATCHED AND o.id = 1 THEN DELETE
      WHEN MATCHED THEN UPDATE SET customer_id = 5 WHEN NOT MATCHED THEN INSERT VALUES (70, 4, 1)`
    for (const sql of [
      "UPDATE orders SET note = 'x' WHERE id = 3",
      'INSERT INTO orders VALUES (4, 1, 1), (50, 2, 1) ON CONFLICT (id) DO UPDATE SET customer_id = 5',
      "COPY orders FROM PROGRAM 'echo 60,3,7,x' CSV",
      ...((await serverVersion(db)) >= 15 ? [merge] : []),
      'WITH gone AS (DELETE FROM orders WHERE id = 5 RETURNING id) UPDATE orders SET total = 0 WHERE id IN (SELECT id + 1 FROM gone)',
      'DELETE FROM customer WHERE id = 2',
      `SET session_replication_role = replica; ${order(80)}; UPDATE orders SET customer_id = 3 WHERE id = 8; RESET session_replication_role`,
    ])
      expect(await after(sql), sql).to.equal('incremental')
  })

  it('reads a whole row with the columns that are added to it', async () => {
    const { after } = await watch('SELECT o.id, to_json(o) AS whole FROM orders o')
    expect(await after("UPDATE orders SET note = 'x' WHERE id = 1")).to.equal('incremental')
    expect(await after('ALTER TABLE orders ADD extra int DEFAULT 1')).to.equal('full')
    expect(await after('UPDATE orders SET extra = 2 WHERE id = 1')).to.equal('incremental')
  })

  it('keeps rows that are the same, under a key that is not unique or is NULL', async () => {
    const { db, settle } = await watch("SELECT customer_id AS id, '{}'::json AS same FROM orders")
    for (const sql of [
      order(100, 'NULL'),
      order(101, 'NULL'),
      'DELETE FROM orders WHERE id = 1',
      'DELETE FROM orders WHERE id = 100',
    ]) {
      await db.rows(sql)
      expect(await settle()).to.include({ mode: 'incremental', changedKeys: 1 })
    }
  })

  it("matches keys by their type's own equality", async () => {
    const db = await createDatabase(`CREATE SCHEMA far; CREATE EXTENSION citext SCHEMA far;
      CREATE TABLE visit (who far.citext, amount numeric); CREATE INDEX ON visit (who); INSERT INTO visit VALUES ('ada', 1.0)`)
    const { after } = await watch('SELECT who AS id, amount, count(*) OVER (PARTITION BY who) FROM visit', {
      db,
    })
    expect(await after("INSERT INTO visit VALUES ('ADA', 1.00)")).to.equal('incremental')
    expect(await after("UPDATE visit SET who = 'Ada' WHERE who::text = 'ada'")).to.equal('incremental')
  })

  it('survives a logged value for which the expression of the key fails', async () => {
    const { after } = await watch('SELECT note::int AS id, count(*) FROM orders GROUP BY 1', {
      setup: `${SHOP} CREATE INDEX numeric_notes ON orders ((note::int))`,
    })
    expect(await after("UPDATE orders SET note = '7' WHERE id = 1")).to.equal('incremental')
    const bad = "UPDATE orders SET note = 'x' WHERE id = 1; UPDATE orders SET note = '8' WHERE id = 1"
    expect(await after(`DROP INDEX numeric_notes; ${bad}; CREATE INDEX ON orders ((note::int))`)).to.equal(
      'full',
    )
  })

  it('recomputes everything for an untied table, and says which', async () => {
    const { after, synced, state } = await watch(
      'SELECT id, name, (SELECT sum(total) FROM orders) FROM customer',
    )
    expect(synced.reason).to.contain('public.orders is untied')
    expect((await state()).untied).to.deep.equal(['public.orders'])
    expect(await after(order(100))).to.equal('full')
    expect(await after("UPDATE customer SET name = 'x' WHERE id = 1")).to.equal('incremental')
  })

  it('names an index that is missing, and uses it once it is there', async () => {
    const { after, synced, state } = await watch(SPEND, { setup: `${SHOP} DROP INDEX orders_customer` })
    expect(synced.reason).to.contain('index on public.orders (customer_id)')
    expect((await state()).untied).to.deep.equal(['public.orders'])
    expect(await after(order(100))).to.equal('full')
    expect(await after(`CREATE INDEX back ON orders (customer_id); ${order(101)}`)).to.equal('incremental')
    expect(await after(`DROP INDEX back; ${order(102)}`)).to.equal('full')
  })

  it('goes by key for a hundred keys or a small share, and else recomputes all', async () => {
    const { after } = await watch('SELECT id, name FROM customer', {
      setup:
        "CREATE TABLE customer (id int PRIMARY KEY, name text); INSERT INTO customer SELECT n, '' FROM generate_series(1, 100) n",
    })
    const rename = (count) => after(`UPDATE customer SET name = name || 'x' WHERE id <= ${count}`)
    expect(await rename(100)).to.equal('incremental')
    expect(
      await after("INSERT INTO customer SELECT n, '' FROM generate_series(101, 20000) n; ANALYZE"),
    ).to.equal('full')
    await after('ANALYZE')
    expect([await rename(500), await rename(15_000)]).to.deep.equal(['incremental', 'full'])
  })

  describe('recomputes everything once, after', () => {
    const setup = `${SHOP} CREATE TYPE mood AS ENUM ('calm'); ALTER TABLE orders ADD mood mood DEFAULT 'calm';
      CREATE FUNCTION inner_rate(bigint) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT 1';
      CREATE FUNCTION rate() RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT inner_rate(1)';
      CREATE VIEW large AS SELECT customer_id, total, mood FROM orders WHERE total > 2`
    const query =
      'SELECT customer_id AS id, sum(total) * rate() AS sum, max(mood::text) FROM large GROUP BY 1'
    for (const [what, sql] of Object.entries({
      TRUNCATE: 'TRUNCATE orders',
      'a write with the triggers off': `ALTER TABLE orders DISABLE TRIGGER USER; ${order(100)}; ALTER TABLE orders ENABLE TRIGGER USER`,
      'a rewrite': 'VACUUM FULL orders',
      'a change to a view beneath':
        'CREATE OR REPLACE VIEW large AS SELECT customer_id, total, mood FROM orders WHERE total > 6',
      'a change to a function that another calls':
        "CREATE OR REPLACE FUNCTION inner_rate(bigint) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT 2'",
      'a new function that another then calls':
        'CREATE FUNCTION inner_rate(int) RETURNS int IMMUTABLE RETURN 3',
      'a new enum label': "ALTER TYPE mood RENAME VALUE 'calm' TO 'still'",
      'a write through a parent that the table had for a while': `CREATE TABLE parent (total numeric); ALTER TABLE orders INHERIT parent;
        UPDATE parent SET total = total + 1; ALTER TABLE orders NO INHERIT parent`,
      'a write while the schema had another name': `ALTER SCHEMA public RENAME TO away; DELETE FROM away.orders WHERE id = 5; ALTER SCHEMA away RENAME TO public`,
    })) {
      it(what, async () => {
        const { after } = await watch(query, { setup })
        expect(await after(sql)).to.equal('full')
        expect(
          await after(
            `SET session_replication_role = replica; ${order(101)}; RESET session_replication_role`,
          ),
        ).to.equal('incremental')
      })
    }
  })

  it('recomputes everything while a trigger is missing, until a sync', async () => {
    const { db, after, views, dataSource, state } = await watch()
    const [before, trigger] = [
      await oid(db, 'v'),
      await db.value(
        "SELECT tgname FROM pg_trigger WHERE tgrelid = 'orders'::regclass AND tgname LIKE '%insert'",
      ),
    ]
    expect([
      await after(`DROP TRIGGER ${trigger} ON orders; ${order(100)}`),
      await after(order(101)),
    ]).to.deep.equal(['full', 'full'])
    expect(dataSource.logger.text()).to.contain('triggers on public.orders are missing')
    expect((await state()).untied).to.deep.equal(['public.orders'])
    expect((await views.sync())[0].status).to.equal('UPDATED')
    expect([await after(order(102)), await after(order(103))]).to.deep.equal(['full', 'incremental'])
    expect(await oid(db, 'v')).to.equal(before)
  })

  it('follows its tables when their schema trades names with another', async () => {
    const db =
      await createDatabase(`CREATE SCHEMA live; CREATE SCHEMA stage; CREATE TABLE stage.orders (id int, customer_id int);
      SET search_path = live; ${SHOP} CREATE TABLE line (order_id int); CREATE INDEX ON line (order_id); RESET search_path`)
    const query =
      'SELECT customer_id AS id, count(*) FROM live.orders o JOIN live.line ON order_id = o.id GROUP BY 1'
    const { views } = await watch(query, { db })
    await db.rows(
      'ALTER SCHEMA live RENAME TO old; ALTER SCHEMA stage RENAME TO live; INSERT INTO old.line VALUES (1)',
    )
    expect((await views.refresh())[0]).to.include({ mode: 'incremental', changedKeys: 1 })
  })

  it('uses the plain index of a column whose type is a domain', async () => {
    const { after } = await watch('SELECT a.k AS id, count(*) FROM a JOIN b ON b.k = a.k GROUP BY 1', {
      setup:
        'CREATE DOMAIN amount AS numeric NOT NULL; CREATE TABLE a (k amount UNIQUE); CREATE TABLE b (k amount UNIQUE); INSERT INTO a VALUES (1)',
    })
    expect([await after('INSERT INTO b VALUES (1.0)'), await after('TRUNCATE b')]).to.deep.equal([
      'incremental',
      'full',
    ])
  })

  it('follows partitions', async () => {
    const { after } = await watch(BY_SHOP, { setup: PARTITIONED })
    for (const [sql, mode] of [
      ['INSERT INTO late (id, shop, amount) VALUES (101, 7, 1)', 'incremental'],
      ['UPDATE sale SET id = id + 101, shop = 8 WHERE id = 10', 'incremental'],
      ['TRUNCATE early', 'full'],
      [
        'CREATE TABLE later AS SELECT 200 AS id, 9 AS shop, 1 AS amount; ALTER TABLE sale ATTACH PARTITION later DEFAULT',
        'full',
      ],
      ['UPDATE later SET amount = 5', 'incremental'],
      ['ALTER TABLE sale DETACH PARTITION late', 'full'],
      ['DROP TABLE later', 'full'],
    ])
      expect(await after(sql), sql).to.equal(mode)
  })

  it('follows a partition that is written through its parent', async () => {
    const { after } = await watch(BY_SHOP.replace('sale', 'late'), { setup: PARTITIONED })
    expect(await after('UPDATE sale SET amount = 0 WHERE id = 100')).to.equal('incremental')
  })

  it('keeps the time zone of its build', async () => {
    const query = 'SELECT at::date AS id, sum(total) FROM sale GROUP BY 1'
    const db = await createDatabase(`SET TimeZone = 'UTC'; CREATE TABLE sale (at timestamptz, total int);
      INSERT INTO sale VALUES ('2025-01-01 23:30Z', 100), ('2025-01-02 12:00Z', 1)`)
    const inZone = (zone) =>
      handle(db, [incremental('v', query)], { extra: { options: `-c TimeZone=${zone}` } })
    await (await inZone('UTC')).sync()
    await db.rows("INSERT INTO sale VALUES ('2025-01-02 13:00Z', 1)")
    await (await inZone('Europe/Berlin')).refresh()
    await expectExact(db, 'v', query)
  })

  it("joins a caller's transaction and leaves its settings, unless that keeps its snapshot", async () => {
    const { db, dataSource, View, after } = await watch()
    await db.rows(order(101, 2))
    const inside = dataSource.transaction(async (manager) => {
      await manager.query(`SET LOCAL TimeZone = 'Asia/Tokyo'; ${order(100)}`)
      expect((await pgViews(manager).refresh(View))[0]).to.include({ mode: 'incremental', changedKeys: 2 })
      expect(
        await manager.query(
          "SELECT current_setting('TimeZone') AS zone, current_setting('row_security') AS rls",
        ),
      ).to.deep.equal([{ zone: 'Asia/Tokyo', rls: 'on' }])
      throw new Error('undone')
    })
    expect((await failure(inside)).message).to.equal('undone')
    await failure(
      dataSource.transaction('REPEATABLE READ', (manager) => pgViews(manager).refresh(View)),
      'INVALID_OPTION',
    )
    expect(await after('SELECT')).to.equal('incremental')
  })

  it('changes nothing if the new rows break a unique index', async () => {
    const { db, views, after } = await watch('SELECT id, name FROM customer', { concurrentIndex: 'name' })
    expect(await after("UPDATE customer SET name = 'c' || 3 - id WHERE id < 3")).to.equal('incremental')
    await db.rows("UPDATE customer SET name = 'c3' WHERE id = 4")
    await failure(views.refresh(), 'BUILD_FAILED')
    expect(await after("UPDATE customer SET name = 'c9' WHERE id = 3")).to.equal('incremental')
  })

  it('refreshes one incremental view on another, and a materialized view on those', async () => {
    const db = await createDatabase(SHOP)
    const tiers = 'SELECT orders AS id, count(*) AS customers, sum(spent) AS spent FROM shown GROUP BY 1'
    const views = await handle(db, [
      incremental('spend', SPEND, { indexes: [{ on: 'orders' }] }),
      view('shown', 'TABLE spend'),
      incremental('tiers', tiers),
      matview('total', 'SELECT sum(spent) FROM tiers'),
    ])
    await views.sync()
    await db.rows(order(100))
    const results = await views.refresh('total', { withSources: true, swap: true })
    expect(results.map(({ mode, changedKeys }) => [mode, changedKeys])).to.deep.equal([
      ['incremental', 1],
      ['incremental', 2],
      ['swap', undefined],
    ])
    await expectExact(db, 'tiers', tiers.replace('shown', `(${SPEND}) s`))
    await expectExact(db, 'total', 'SELECT sum(total) FROM orders')
  })

  it('works with maxAge and refreshOn, without a unique index', async () => {
    const db = await createDatabase(SHOP)
    const Customer = new EntitySchema({ name: 'customer', columns: { id: { type: 'int', primary: true } } })
    const dataSource = await db.open({
      entities: [Customer, incremental('v', SPEND, { refreshOn: [Customer] })],
      subscribers: [PgViewsSubscriber],
    })
    const [views, modes] = [pgViews(dataSource), []]
    await views.on('viewRefreshed', ({ mode, changedKeys }) => modes.push([mode, changedKeys])).sync()
    await dataSource.manager.save(Customer, { id: 9 })
    await views.idle()
    expect(modes).to.deep.equal([['incremental', 1]])
    await expectExact(db, 'v', SPEND)
    expect((await views.refresh('v', { maxAge: 60_000 }))[0].mode).to.equal('skipped')
  })
})
