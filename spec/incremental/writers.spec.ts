import { expect } from 'chai'
import { pgViews } from 'pgviews-typeorm'
import { createDatabase } from '../support/database'
import { failure } from '../support/failure'
import { expectExact, incremental, order, parts, SHOP, SPEND, watch } from '../support/incremental'
import { someoneWaits, withoutWaiting } from '../support/migrating'
import { randomness } from '../support/queries'
import { createGate, handle, recordingLogger } from '../support/views'

/** `held()` stops at the gate. It passes for immutable, so that a test can hold a build or a refresh. */
const GATED = 'SELECT customer_id AS id, sum(total) FROM orders WHERE held(id) GROUP BY 1'

async function gatedShop() {
  const db = await createDatabase(SHOP)
  const gate = await createGate(db)
  await db.rows(
    "CREATE FUNCTION held(int) RETURNS boolean IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN gate(); END'",
  )
  return { db, gate }
}

describe('those who write under an incremental view', () => {
  for (const level of ['READ COMMITTED', 'REPEATABLE READ', 'SERIALIZABLE']) {
    it(`never fail under ${level}, and two refreshers show only whole transactions`, async () => {
      const setup = `CREATE TABLE account (id int PRIMARY KEY); INSERT INTO account SELECT generate_series(1, 6);
        CREATE TABLE entry (account int, amount int); CREATE INDEX ON entry (account)`
      const query =
        'SELECT a.id, coalesce(sum(amount), 0) AS balance FROM account a LEFT JOIN entry ON account = a.id GROUP BY 1'
      const { db, View, views, settle } = await watch(query, { setup })
      let refreshes = 0
      const write = async (seed) => {
        const [client, { below }] = [await db.connect(), randomness(seed)]
        while (refreshes < 24) {
          const amount = 1 + below(9)
          await client.query(
            `BEGIN ISOLATION LEVEL ${level}; INSERT INTO entry VALUES (${1 + below(6)}, ${amount}); SELECT pg_sleep(0.00${below(9)})`,
          )
          await client.query(
            `INSERT INTO entry VALUES (${1 + below(6)}, -${amount}); ${below(5) ? 'COMMIT' : 'ROLLBACK'}`,
          )
        }
      }
      const refresh = async (refresher) => {
        const reader = await db.connect()
        for (; refreshes < 24; refreshes++) {
          expect((await refresher.refresh(View))[0].mode).to.equal('incremental')
          expect((await reader.query('SELECT sum(balance)::int FROM v')).rows).to.deep.equal([{ sum: 0 }])
        }
      }
      const other = await handle(db, [View], {
        extra: { options: '-c default_transaction_isolation=serializable' },
      })
      await Promise.all([...[1, 2, 3, 4].map(write), ...[views, other].map(refresh)]).finally(
        () => (refreshes = Infinity),
      )
      expect(await db.value('SELECT count(*)::int FROM entry')).to.be.above(0)
      await settle()
    })
  }

  it('lose no write that commits after a later one', async () => {
    const { db, after, settle } = await watch()
    const slow = await db.connect()
    await slow.query(`BEGIN; ${order(100, 1)}`)
    await after(order(101, 2))
    await slow.query('COMMIT')
    expect(await settle()).to.include({ mode: 'incremental', changedKeys: 1 })
  })

  it('do not wait for a refresh, and lose nothing if it is killed', async () => {
    const { db, gate } = await gatedShop()
    const { views, settle } = await watch(GATED, { db })
    await db.rows(order(100, 1))
    await gate.close()
    const killed = failure(views.refresh())
    const refresher = await gate.reached()
    await withoutWaiting(db, `${order(101, 2)}; DELETE FROM orders WHERE id = 4; TABLE v`)
    await db.rows('SELECT pg_terminate_backend($1)', [refresher])
    await Promise.all([killed, gate.open()])
    expect(await settle()).to.include({ mode: 'incremental', changedKeys: 2 })
  })

  it('do not wait for the first build, and lose no write in flight', async () => {
    const { db, gate } = await gatedShop()
    const slow = await db.connect()
    await slow.query(`BEGIN; ${order(100, 1)}`)
    await gate.close()
    const syncing = watch(GATED, { db })
    await someoneWaits(db)
    await slow.query('COMMIT')
    await gate.reached()
    await withoutWaiting(db, order(101, 2))
    await gate.open()
    expect(await (await syncing).settle()).to.include({ mode: 'incremental', changedKeys: 1 })
  })

  it('can truncate two tables while a refresh waits for the first', async () => {
    const { db, views, settle } = await watch(SPEND, {
      setup: `${SHOP} ALTER TABLE orders DROP CONSTRAINT orders_customer_id_fkey`,
    })
    const writer = await db.connect()
    await writer.query('BEGIN; TRUNCATE orders')
    const refreshing = views.refresh()
    await someoneWaits(db)
    await writer.query('TRUNCATE customer; COMMIT')
    expect((await refreshing)[0].mode).to.equal('full')
    await settle()
  })

  it('need no right on the log, and get none', async () => {
    const db = await createDatabase(SHOP)
    const clerk = await db.createRole()
    await db.rows(`GRANT INSERT ON orders TO ${clerk};
      ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO ${clerk}; ALTER DEFAULT PRIVILEGES GRANT ALL ON FUNCTIONS TO ${clerk}`)
    const { settle } = await watch(SPEND, { db })
    await (await db.connect(clerk)).query(order(100))
    expect(await settle()).to.include({ mode: 'incremental', changedKeys: 1 })
    const open = await db.column(
      `SELECT relname FROM pg_class WHERE relname ~ '^pgviews_(rows|query|log)' AND has_table_privilege($1, oid, 'SELECT, INSERT, DELETE, TRIGGER')
       UNION ALL SELECT proname FROM pg_proc WHERE proname ~ '^pgviews' AND has_function_privilege($1, oid, 'EXECUTE')`,
      [clerk],
    )
    expect(open).to.deep.equal([])
  })

  it('can add a partition, if they own the table', async () => {
    const db = await createDatabase('CREATE TABLE sale (id int) PARTITION BY LIST (id)')
    const owner = await db.createRole()
    await db.rows(`ALTER TABLE sale OWNER TO ${owner}; GRANT CREATE ON SCHEMA public TO ${owner}`)
    const { settle } = await watch('TABLE sale', { db })
    await (
      await db.connect(owner)
    ).query('CREATE TABLE rest PARTITION OF sale DEFAULT; INSERT INTO sale VALUES (1)')
    expect(await settle()).to.include({ changedKeys: 1 })
  })

  for (const [ddl, table = 'orders'] of [
    ['ALTER TABLE orders RENAME customer_id TO buyer; ALTER TABLE orders RENAME TO sale', 'sale'],
    ['ALTER TABLE orders DROP note; ALTER TABLE orders ADD t int, ADD c1 int, ADD new int'],
    ['ALTER TABLE orders ALTER note TYPE int USING 1, ADD filled int DEFAULT 1'],
    ["ALTER TABLE orders RENAME customer_id TO buyer; ALTER TABLE orders ADD customer_id json DEFAULT '{}'"],
    [
      "DROP VIEW v; DO $$ BEGIN EXECUTE (SELECT 'DROP VIEW ' || viewname FROM pg_views WHERE viewname ~ '^pgviews'); END $$; ALTER TABLE orders ALTER total TYPE int",
    ],
    ['ALTER TABLE orders DROP customer_id CASCADE'],
    ['DROP TABLE customer CASCADE'],
    ['DROP VIEW v'],
    ['ALTER SCHEMA public RENAME TO other', 'other.orders'],
    [
      "DO $$ DECLARE log regclass; BEGIN FOR log IN SELECT oid FROM pg_class WHERE relname ~ '^pgviews_log' LOOP EXECUTE 'DROP TABLE ' || log || ' CASCADE'; END LOOP; END $$",
    ],
    ['CREATE PUBLICATION everything FOR ALL TABLES'],
  ]) {
    it(`go on after ${ddl.slice(0, 70)}`, async () => {
      const { db } = await watch()
      const write = (name) =>
        `INSERT INTO ${name} (id) VALUES (100); UPDATE ${name} SET total = total + 1; DELETE FROM ${name} WHERE id = 100;`
      // The first round leaves the session with plans for the table as it was.
      await db.rows(
        `${write('orders')} SET session_replication_role = replica; ${write('orders')} RESET session_replication_role`,
      )
      await db.rows(ddl)
      await db.rows(
        `${write(table)} SET session_replication_role = replica; ${write(table)} RESET session_replication_role`,
      )
      expect(await db.value(`SELECT total::int FROM ${table} WHERE id = 1`)).to.equal(5)
    })
  }

  for (const script of [
    'ALTER TABLE %s OWNER TO postgres',
    'ALTER TABLE %s ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY',
    'REVOKE ALL ON %s FROM ROLE',
  ]) {
    it(`go on after ${script} on the logs, and a sync mends that`, async () => {
      const db = await createDatabase(SHOP)
      const role = await db.createRole()
      await db.rows(
        `GRANT CREATE ON SCHEMA public TO ${role}; ALTER TABLE customer OWNER TO ${role}; ALTER TABLE orders OWNER TO ${role}`,
      )
      const { View, after } = await watch(SPEND, { db, role })
      const change = script.replace(/ROLE$/, role).replace('postgres', await db.value('SELECT current_user'))
      await db.rows(
        (
          await db.column("SELECT format($1, relname) FROM pg_class WHERE relname ~ '^pgviews_log'", [change])
        ).join(';'),
      )
      await db.rows(order(100))
      await (await handle(db, [View])).sync()
      expect([await after(order(101)), await after(order(102))]).to.deep.equal(['full', 'incremental'])
    })
  }

  it('take one transaction ID, however many statements they send', async () => {
    const { db } = await watch()
    await db.rows(`BEGIN; ${[100, 101, 102].map((id) => order(id)).join(';')}; COMMIT`)
    const log = await db.value("SELECT relname FROM pg_class WHERE relname ~ '^pgviews_log_orders'")
    expect(await db.column(`SELECT xmin::text FROM ${log}`)).to.deep.equal(
      await db.column('SELECT xmin::text FROM orders WHERE id >= 100'),
    )
  })

  it('are seen after a rename by hand, and then by key again', async () => {
    const { db, views } = await watch()
    await db.rows('ALTER TABLE orders RENAME customer_id TO buyer; ALTER TABLE orders RENAME TO sale')
    for (const [id, mode] of ['full', 'incremental'].entries()) {
      await db.rows(`INSERT INTO sale VALUES (${100 + id}, 1, 5)`)
      expect((await views.refresh())[0].mode).to.equal(mode)
      await expectExact(db, 'v', SPEND.replace('customer_id', 'buyer').replace('JOIN orders', 'JOIN sale'))
    }
  })

  it('go on after dropDatabase() has emptied only the schema of the view', async () => {
    const db = await createDatabase('CREATE SCHEMA far; CREATE TABLE far.sale (id int)')
    const { dataSource, views, after } = await watch('TABLE far.sale', { db })
    await dataSource.dropDatabase()
    await db.rows('INSERT INTO far.sale VALUES (1)')
    await views.sync()
    await after('INSERT INTO far.sale VALUES (2)')
    await views.clear()
    expect(await parts(db)).to.deep.equal([])
  })

  it('keep triggers that no view needs only while a reader holds their table', async () => {
    const { db, View } = await watch()
    const [reader, logger] = [await db.connect(), recordingLogger()]
    await reader.query('BEGIN; TABLE orders')
    await pgViews(await db.open({ entities: [View], logger })).clear(undefined, { lockTimeout: 200 })
    expect(logger.text()).to.contain('Triggers that no view needs are left')
    await reader.query('COMMIT')
    await (await handle(db, [])).sync()
    expect(await parts(db)).to.deep.equal([])
  })

  it("wait for a sync in a caller's transaction, which misses none of them", async () => {
    const db = await createDatabase(SHOP)
    const dataSource = await db.open({ entities: [incremental('v', SPEND)] })
    await dataSource.transaction('REPEATABLE READ', async (manager) => {
      await manager.query('SELECT 1')
      await db.rows(order(100))
      await pgViews(manager).sync()
      expect((await failure(withoutWaiting(db, order(101)))).code).to.equal('55P03')
    })
    await pgViews(dataSource).refresh()
    await expectExact(db, 'v', SPEND)
  })
})
