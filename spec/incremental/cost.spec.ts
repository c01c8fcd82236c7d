// Cost is counted in rows read and round trips, which the load of the machine does not change.
import { expect } from 'chai'
import { pgViews } from 'pgviews-typeorm'
import { createDatabase } from '../support/database'
import { expectExact, order, SPEND, watch } from '../support/incremental'

const ORDERS = 30_000
const LARGE_SHOP = `
  CREATE TABLE customer (id int PRIMARY KEY, code text UNIQUE, name text);
  CREATE TABLE orders (id int PRIMARY KEY, customer_id int, total numeric);
  CREATE TABLE item (order_id int, quantity int);
  CREATE TABLE refund (customer_id bigint, amount numeric);
  CREATE INDEX ON orders (customer_id); CREATE INDEX ON item (order_id); CREATE INDEX ON refund (customer_id);`
const ROWS = `
  INSERT INTO customer SELECT n, 'k' || n FROM generate_series(1, 3000) n;
  INSERT INTO orders SELECT n, 1 + n % 3000, n % 97 FROM generate_series(1, ${ORDERS}) n;
  INSERT INTO item SELECT n, 1 FROM generate_series(1, ${ORDERS}) n;
  INSERT INTO refund SELECT n, 1 FROM generate_series(1, 3000) n; ANALYZE`

const SPENT = '(SELECT customer_id, sum(total) AS spent FROM orders GROUP BY 1) s'
const DEAR = `SELECT c.code AS id, s.spent FROM customer c LEFT JOIN ${SPENT} ON s.customer_id = c.id`
const QUANTITIES = `SELECT o.customer_id AS id, sum(i.quantity) FROM orders o JOIN item i ON i.order_id = o.id GROUP BY 1`
const TWENTY = 'UPDATE orders SET total = total + 1 WHERE id % 1499 = 0'

/** Refreshes, and gives the mode with how much that has added to the table's counters. */
function counted({ dataSource }, table) {
  return dataSource.transaction(async (manager) => {
    // Groups that fit in memory are computed only once, so this stands in for a larger table.
    await manager.query("SET LOCAL work_mem = '128kB'")
    const read = () =>
      manager.query(
        `SELECT (seq_tup_read + idx_tup_fetch)::int AS rows, (seq_scan + idx_scan)::int AS scans
        FROM pg_stat_xact_user_tables WHERE relname = $1`,
        [table],
      )
    const [[before], [{ mode }], [after]] = [await read(), await pgViews(manager).refresh(), await read()]
    return { mode, rows: after.rows - before.rows, scans: after.scans - before.scans }
  })
}

describe('the cost of an incremental refresh', () => {
  for (const [title, query] of Object.entries({
    'a grouped subquery that is joined on another column than the key': DEAR,
    'a UNION ALL of two types': `SELECT id, sum(total) FROM
      (SELECT customer_id AS id, total FROM orders UNION ALL SELECT customer_id, -amount FROM refund) u GROUP BY 1`,
    'a CTE that is used twice': `WITH paid AS (SELECT customer_id, sum(total) FROM orders GROUP BY 1)
      SELECT a.customer_id AS id, a.sum + b.sum AS twice FROM paid a JOIN paid b USING (customer_id)`,
  }))
    it(`is at most two reads of the table under ${title}, and the advice says why`, async () => {
      const view = await watch(query, { setup: LARGE_SHOP + ROWS })
      await view.db.rows(TWENTY)
      expect((await counted(view, 'orders')).rows).to.be.at.most(2 * ORDERS)
      await expectExact(view.db, 'v', query)
      const [{ advice }] = await view.views.status()
      expect(advice.map(({ text }) => text).join()).to.match(/one key costs \d+% .*LATERAL/)
      expect(view.synced.reason).to.contain('one key costs')
    })

  it('is a few rows once the subquery is LATERAL, as advised', async () => {
    const query = `SELECT c.code AS id, s.spent FROM customer c,
      LATERAL (SELECT sum(total) AS spent FROM orders WHERE customer_id = c.id) s`
    const view = await watch(query, { setup: LARGE_SHOP + ROWS })
    await view.db.rows(TWENTY)
    const { mode, rows } = await counted(view, 'orders')
    expect([mode, rows < 1000, (await view.views.status())[0].advice]).to.deep.equal([
      'incremental',
      true,
      [],
    ])
  })

  it('is priced again when a table has doubled', async () => {
    const view = await watch(DEAR, { setup: LARGE_SHOP })
    expect(await view.after("INSERT INTO customer VALUES (0, 'k0')")).to.equal('incremental')
    // Rows that no trigger logs, since the view does not show them, leave the price as the only reason to notice.
    await view.db.rows('INSERT INTO orders SELECT -n, NULL, 1 FROM generate_series(1, 900) n')
    await view.settle()
    await view.db.rows(ROWS)
    await view.settle()
    await view.db.rows(TWENTY)
    expect((await counted(view, 'orders')).mode).to.equal('full')
  })

  it('does not follow a backlog along its chain', async () => {
    const view = await watch(QUANTITIES, { setup: LARGE_SHOP + ROWS })
    await view.db.rows('UPDATE item SET quantity = 2')
    const { mode, scans } = await counted(view, 'orders')
    expect(mode).to.equal('full')
    expect(scans).to.be.below(ORDERS / 10)
  })

  it('follows no chain of a table whose log is empty', async () => {
    const view = await watch(QUANTITIES, { setup: LARGE_SHOP + ROWS })
    await view.settle()
    const { mode, rows } = await counted(view, 'orders')
    // The planner may look at the ends of an index.
    expect([mode, rows < 10]).to.deep.equal(['incremental', true])
  })

  it('takes the chain that leads to fewest keys', async () => {
    const table = (name, columns, values) => `CREATE TABLE ${name} (id int PRIMARY KEY, tenant int${columns});
      INSERT INTO ${name} SELECT n, n % 2${values} FROM generate_series(1, 1000) n; CREATE INDEX ON ${name} (tenant);`
    const setup = `${table('customer', '', '')} ${table('orders', ', customer_id int', ', n')}
      ${table('item', ', order_id int, quantity int', ', n, 1')}
      CREATE INDEX ON orders (customer_id); CREATE INDEX ON item (order_id); ANALYZE`
    const query = `SELECT c.id, sum(i.quantity) FROM customer c JOIN orders o ON o.customer_id = c.id AND o.tenant = c.tenant
      JOIN item i ON i.order_id = o.id AND i.tenant = c.tenant GROUP BY 1`
    const { db, after, views } = await watch(query, { setup })
    expect(await after('UPDATE item SET quantity = 2 WHERE id = 1')).to.equal('incremental')
    // New statistics change neither the chains nor the triggers.
    await db.rows('UPDATE customer SET tenant = id; UPDATE orders SET tenant = id; ANALYZE')
    expect((await views.sync())[0].status).to.equal('EXISTS')
  })

  it('includes no copy of a jsonb document whose field is the key', async () => {
    const setup = `CREATE TABLE event (hits int, doc jsonb); CREATE INDEX ON event ((doc -> 'by' ->> 0));
      INSERT INTO event SELECT 0, jsonb_build_object('by', jsonb_build_array(n), 'body', 'private') FROM generate_series(1, 9) n;
      INSERT INTO event VALUES (0, '7'), (0, NULL)`
    const { db, settle } = await watch("SELECT doc -> 'by' ->> 0 AS id, sum(hits) FROM event GROUP BY 1", {
      setup,
    })
    await db.rows('UPDATE event SET hits = 1')
    const log = await db.value("SELECT relname FROM pg_class WHERE relname LIKE 'pgviews_log_event%'")
    const logged = (await db.column(`SELECT log::text FROM ${log} log`)).join()
    expect(logged).to.contain('9').and.not.to.contain('private')
    expect(await settle()).to.include({ mode: 'incremental', changedKeys: 10 })
  })

  it('includes the whole document if the name of the field may be printed in two ways', async () => {
    const field = String.raw`doc ->> E'a\\b'`
    const db = await createDatabase(`CREATE TABLE event (doc jsonb); CREATE INDEX ON event ((${field}))`)
    await db.rows(
      `ALTER DATABASE ${await db.value('SELECT current_database()')} SET standard_conforming_strings = off`,
    )
    const { after } = await watch(`SELECT ${field} AS id, count(*) FROM event GROUP BY 1`, { db })
    await after(String.raw`INSERT INTO event VALUES (jsonb_build_object(E'a\\b', 'x'))`)
    expect(await db.column('SELECT id FROM v')).to.deep.equal(['x'])
  })

  it('is at most six round trips when the owner repeats it', async () => {
    const { db, dataSource, views, View, settle } = await watch(SPEND)
    await settle()
    await db.rows(order(100))
    // TypeORM may have a copy of pg of its own.
    const { prototype } = dataSource.driver.postgres.Client
    const { query } = prototype
    let trips = 0
    prototype.query = function (...given) {
      trips++
      return query.apply(this, given)
    }
    const [result] = await views.refresh(View).finally(() => (prototype.query = query))
    expect(result).to.include({ mode: 'incremental', changedKeys: 1 })
    expect(trips).to.be.within(1, 6)
  })

  it('leaves the tables untied if the query is too large to analyse', async () => {
    const doubling = Array.from(
      { length: 11 },
      (_, level) => `CREATE VIEW l${level + 1} AS TABLE l${level} UNION TABLE l${level};`,
    )
    const db = await createDatabase(
      `CREATE TABLE t (id int PRIMARY KEY); CREATE VIEW l0 AS TABLE t; ${doubling.join('')}`,
    )
    const { state, after } = await watch('TABLE l11', { db })
    expect([(await state()).untied, await after('INSERT INTO t VALUES (1)')]).to.deep.equal([
      ['public.t'],
      'full',
    ])
  })
})
