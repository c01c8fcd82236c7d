import { expect } from 'chai'
import { pgViews } from 'pgviews-typeorm'
import { createDatabase } from './database'
import { matview, recordingLogger } from './views'

export const SHOP = `
  CREATE TABLE customer (id int PRIMARY KEY, name text, note text);
  CREATE TABLE orders (id int PRIMARY KEY, customer_id int REFERENCES customer ON DELETE CASCADE, total numeric, note text);
  CREATE INDEX orders_customer ON orders (customer_id);
  INSERT INTO customer SELECT n, 'c' || n FROM generate_series(1, 5) n;
  INSERT INTO orders SELECT n, 1 + n % 4, n FROM generate_series(1, 12) n;`

export const SPEND = `SELECT c.id, c.name, count(o.id) AS orders, sum(o.total) AS spent
  FROM customer c LEFT JOIN orders o ON o.customer_id = c.id GROUP BY c.id`

export const order = (id, customer = 1) =>
  `INSERT INTO orders (id, customer_id, total) VALUES (${id}, ${customer}, 5)`

export const incremental = (name, sql, { key = 'id', ...options } = {}) =>
  matview(name, sql, { incremental: { key }, ...options })

const textOf = (db, from) => db.column(`SELECT whole::text FROM (${from}) whole ORDER BY 1`)

/** The oracle is the query itself. */
export async function expectExact(db, name, query, message = name) {
  expect(await textOf(db, `TABLE ${name}`), message).to.deep.equal(await textOf(db, query))
}

/** The same in the transaction of an entity manager, where the clock stands still. */
export function expectExactIn(manager, name, query, message = name) {
  const column = async (sql) => (await manager.query(sql)).map(({ whole }) => whole)
  return expectExact({ column }, name, query, message)
}

/** Syncs the incremental view `v`. `after(sql)` runs that, refreshes, checks the rows, and gives the mode. */
export async function watch(
  query = SPEND,
  { setup = SHOP, db = undefined, role = undefined, ...options } = {},
) {
  db ??= await createDatabase(setup)
  const View = incremental('v', query, options)
  const dataSource = await db.open({ entities: [View], logger: recordingLogger(), url: db.urlFor(role) })
  const views = pgViews(dataSource)
  const [synced] = await views.sync()
  const settle = async (refreshOptions?) => {
    const [result] = await views.refresh(View, refreshOptions)
    await expectExact(db, 'v', query)
    return result
  }
  const after = async (sql) => (await db.rows(sql).then(() => settle())).mode
  const state = async () => (await views.status())[0].incremental
  return { db, View, dataSource, views, synced, settle, after, state }
}

/** The names of all that this package has made for incremental views. */
export const parts = (db) =>
  db.column(`SELECT name FROM (SELECT relname FROM pg_class UNION ALL SELECT proname FROM pg_proc UNION ALL SELECT tgname FROM pg_trigger) all_names(name)
    WHERE name LIKE 'pgviews%' AND name NOT LIKE 'pgviews_metadata%' ORDER BY 1`)
