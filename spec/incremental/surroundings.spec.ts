import { expect } from 'chai'
import { createDatabase } from '../support/database'
import { refusal } from '../support/failure'
import { expectExact, incremental, order, SHOP, SPEND, watch } from '../support/incremental'
import { migrate, MODES, steps } from '../support/migrating'
import { deploy, handle, matview, view } from '../support/views'

describe('no write fails or waits because of an incremental view', () => {
  const NEW_ENUM = [
    "ALTER TYPE state RENAME TO state_old; CREATE TYPE state AS ENUM ('open', 'paid')",
    'ALTER TABLE orders ALTER state TYPE state USING state::text::state',
    'DROP TYPE state_old',
  ]
  const declare = () => [
    view('unpaid', "SELECT id, customer_id FROM orders WHERE state = 'open'"),
    incremental('v', 'SELECT customer_id AS id, count(*) FROM unpaid GROUP BY 1'),
  ]

  for (const transaction of MODES) {
    it(`on a connection that was open before a type was replaced, in mode ${transaction}`, async () => {
      const db = await createDatabase(
        `${SHOP} CREATE TYPE state AS ENUM ('open'); ALTER TABLE orders ADD state state`,
      )
      const entities = declare()
      await deploy(db, entities)
      const insert = (id) => `INSERT INTO orders (id, customer_id, state) VALUES (${id}, 1, 'open')`
      await db.rows(insert(100))
      await migrate(db, entities, steps(insert(101), ...NEW_ENUM, insert(102)), { transaction })
      await db.rows(insert(103))
      await (await handle(db, entities)).refresh()
      expect(await db.rows('TABLE v')).to.deep.equal([{ id: 1, count: '4' }])
    })
  }

  it('while a refresh would mend the triggers of a busy table', async () => {
    const { db, settle, after } = await watch()
    await db.rows(`ALTER TABLE orders DISABLE TRIGGER USER; ALTER TABLE orders ENABLE TRIGGER USER;
      ALTER DATABASE ${db.name} SET lock_timeout = 1`)
    const [slow, writer] = [await db.connect(), await db.connect()]
    await slow.query(`BEGIN; ${order(100)}`)
    let isRunning = true
    const refreshed = settle().finally(() => (isRunning = false))
    while (isRunning) await writer.query('UPDATE orders SET note = NULL WHERE id = 1')
    expect((await refreshed).mode).to.equal('full')
    await slow.query('COMMIT')
    expect([(await settle()).mode, await after(order(101))]).to.deep.equal(['full', 'incremental'])
  })

  for (const [how, code, argument = ''] of [
    ['by its name', 'REFRESH MATERIALIZED VIEW CONCURRENTLY public.v'],
    ['through another function', 'PERFORM renew()'],
    ['by a quoted argument', `EXECUTE format('REFRESH MATERIALIZED VIEW "%s"', TG_ARGV[0])`, "'v'"],
    ['by an argument', "EXECUTE format('REFRESH MATERIALIZED VIEW %I', TG_ARGV[0])", "'v'"],
  ]) {
    it(`since a view does not turn incremental while a trigger refreshes it ${how}`, async () => {
      const db = await createDatabase(SHOP)
      await deploy(db, [matview('v', SPEND, { concurrentIndex: 'id' })])
      await db.rows(`CREATE FUNCTION renew() RETURNS void LANGUAGE sql AS 'REFRESH MATERIALIZED VIEW v';
        CREATE FUNCTION recount() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN ${code}; RETURN NULL; END $$;
        CREATE TRIGGER recount AFTER INSERT ON orders EXECUTE FUNCTION recount(${argument})`)
      const turn = (name) => deploy(db, [incremental(name, SPEND)], { force: true })
      expect((await refusal(db, () => turn('v'), 'INVALID_DECLARATION')).message).to.contain('recount()')
      expect((await turn('other')).other).to.equal('CREATED')
      await db.rows(`${order(100)}; DROP TRIGGER recount ON orders`)
      expect((await turn('v')).v).to.equal('FORCED')
    })
  }
})

describe('after a test suite has emptied the tables', () => {
  const emptyAllBut = async (db, ...kept) => {
    const tables = await db.column("SELECT tablename FROM pg_tables WHERE schemaname = 'public' ORDER BY 1")
    for (const table of tables.filter((name) => !kept.includes(name))) await db.rows(`DELETE FROM ${table}`)
  }

  it('the next refresh is full, though rows were written in between', async () => {
    const { db, after } = await watch()
    await emptyAllBut(db, 'customer')
    expect([await after(order(100)), await after(order(101))]).to.deep.equal(['full', 'incremental'])
  })

  it('also for a view that was empty at its last refresh', async () => {
    const { db, after, state } = await watch("SELECT id FROM customer WHERE note = 'vip'")
    expect((await state()).pending).to.equal(0)
    await db.rows("UPDATE customer SET note = 'vip'")
    await emptyAllBut(db, 'customer', 'pgviews_metadata')
    expect(await after('SELECT')).to.equal('full')
  })

  it('also for a view that began empty, which goes by key for as long as it is empty by itself', async () => {
    const query = "SELECT id FROM customer WHERE note = 'vip'"
    const { db, after } = await watch(query)
    const note = (value) => after(`UPDATE customer SET note = '${value}' WHERE id = 1`)
    const modes = [await note('new'), await note('vip'), await note('new'), await note('vip')]
    await emptyAllBut(db, 'customer', 'pgviews_metadata')
    expect([...modes, await after('SELECT')]).to.deep.equal([...Array(4).fill('incremental'), 'full'])
    await expectExact(db, 'v', query)
  })
})
