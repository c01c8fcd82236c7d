import type { Client } from 'pg'
import { PgMaterializedView, pgViews, type RefreshResult } from 'pgviews-typeorm'
import { createDatabase, type Database } from '../spec/support/database'
import { compare, report, reportRatio, time } from './measure'

const [CUSTOMERS, ORDERS] = [200_000, 2_000_000]

const SPEND = `SELECT c.id, c.name, count(o.id) AS orders, coalesce(sum(o.total), 0) AS spent
  FROM customer c LEFT JOIN orders o ON o.customer_id = c.id GROUP BY c.id`

const RECENT = SPEND.replace(' GROUP BY', " AND o.placed_at > now() - interval '30 days' GROUP BY")

/** A customer's orders lie far apart, as they do when they come in over time. */
const shop = (customers: number, orders: number) => `
  CREATE TABLE customer (id int PRIMARY KEY, name text);
  CREATE TABLE orders (id serial, customer_id int, total numeric);
  INSERT INTO customer SELECT n, 'Customer ' || n FROM generate_series(1, ${customers}) n;
  INSERT INTO orders (customer_id, total) SELECT 1 + n::bigint * 7919 % ${customers}, n % 997 FROM generate_series(1, ${orders}) n;
  ALTER TABLE orders ADD PRIMARY KEY (id), ADD FOREIGN KEY (customer_id) REFERENCES customer;
  CREATE INDEX ON orders (customer_id)`

async function createShop(scale = 1) {
  const db = await createDatabase(shop(CUSTOMERS * scale, ORDERS * scale))
  await db.rows('VACUUM ANALYZE')
  return db
}

function expectMode([result]: RefreshResult[], mode?: string) {
  if (mode && result?.mode !== mode) throw new Error(`The mode was ${result?.mode}, not ${mode}.`)
}

type View = Awaited<ReturnType<typeof withView>>

async function withView(db: Database, sql = SPEND) {
  class Spend {}
  PgMaterializedView('spend', { sql, concurrentIndex: 'id', incremental: true })(Spend)
  const views = pgViews(await db.open({ entities: [Spend] }))
  await views.sync()
  const change = (rows: number) => db.rows(`UPDATE orders SET total = total + 1 WHERE id <= ${rows}`)
  /** Changes so many orders, and gives the time of the refresh. */
  const refreshAfter = (rows: number, mode?: string) => async () => {
    await change(rows)
    // Autovacuum would do this at a moment of its own, in some contestant's time.
    if (rows > 10_000) for (const sql of ['VACUUM ANALYZE', 'CHECKPOINT']) await db.rows(sql)
    return time(async () => expectMode(await views.refresh(Spend), mode))
  }
  return { views, Spend, change, refreshAfter }
}

/** Makes the ordinary materialized view to compare with, and gives what times its `REFRESH`. */
async function baseline(db: Database, sql = SPEND) {
  await db.rows(
    `CREATE MATERIALIZED VIEW ordinary AS ${sql}; CREATE UNIQUE INDEX ON ordinary (id); ANALYZE ordinary`,
  )
  return () => time(() => db.rows('REFRESH MATERIALIZED VIEW ordinary'))
}

export async function changes() {
  const db = await createShop()
  const [plain, { refreshAfter, views }] = [await baseline(db), await withView(db)]
  const small = await compare(9, {
    plain,
    few: refreshAfter(20, 'incremental'),
    some: refreshAfter(ORDERS / 1000, 'incremental'),
  })
  reportRatio('20 rows changed: `REFRESH` / incremental', small.plain, small.few, { atLeast: 300 })
  reportRatio('0.1% changed: `REFRESH` / incremental', small.plain, small.some, { atLeast: 25 })
  for (const percent of [1, 2.4, 10, 100]) {
    const large = await compare(3, { incremental: refreshAfter((ORDERS * percent) / 100), plain })
    reportRatio(`${percent}% changed: incremental / \`REFRESH\``, large.incremental, large.plain, {
      atMost: 2,
    })
  }
  for (const [share, kept] of [
    ['half', 2],
    ['the rest', 0],
  ] as const) {
    await db.rows(`DELETE FROM orders WHERE id > ${kept ? ORDERS / kept : 0}`)
    for (const sql of ['VACUUM ANALYZE', 'CHECKPOINT']) await db.rows(sql)
    const deleted = await time(() => views.refresh())
    reportRatio(`Then ${share} of the orders deleted: incremental / \`REFRESH\``, deleted, await plain())
  }
}

/** The orders are spread over the last 60 days, so the window passes one every 2.6 seconds. */
export async function windows() {
  const db = await createShop()
  await db.rows(`ALTER TABLE orders ADD placed_at timestamp;
    ALTER TABLE orders ALTER placed_at TYPE timestamp USING now() - id * interval '60 days' / ${ORDERS};
    CREATE INDEX ON orders (placed_at)`)
  await db.rows('VACUUM ANALYZE')
  const [plain, { refreshAfter }] = [await baseline(db, RECENT), await withView(db, RECENT)]
  const times = await compare(9, { plain, few: refreshAfter(20, 'incremental') })
  reportRatio('20 rows changed under a window of 30 days: `REFRESH` / incremental', times.plain, times.few, {
    atLeast: 200,
  })
}

/** Each table refers to the one before, and a row of the last one changes. */
export async function joins() {
  const contestant = async (length: number) => {
    const links = Array.from({ length }, (_, position) => position + 1)
    const table = (n: number) => `CREATE TABLE t${n} (id int PRIMARY KEY, parent int, v int);
      INSERT INTO t${n} SELECT g, g, 0 FROM generate_series(1, 20000) g; CREATE INDEX ON t${n} (parent);`
    const db = await createDatabase(`${[0, ...links].map(table).join('\n')} ANALYZE`)
    const joined = links.map((n) => `JOIN t${n} ON t${n}.parent = t${n - 1}.id`).join(' ')
    const { views, Spend } = await withView(db, `SELECT t0.id, t${length}.v FROM t0 ${joined}`)
    return async () => {
      await db.rows(`UPDATE t${length} SET v = v + 1 WHERE id = 7`)
      return time(async () => expectMode(await views.refresh(Spend), 'incremental'))
    }
  }
  const { short, long } = await compare(15, { short: await contestant(10), long: await contestant(40) })
  reportRatio('One key through a chain of joins: 40 / 10', long, short, { atMost: 5 })
}

async function reads(db: Database) {
  const client = await db.connect()
  const read = (name: string) => () =>
    time(async () => {
      for (let id = 1; id <= 2000; id++) await client.query(`SELECT * FROM ${name} WHERE id = $1`, [id * 97])
    })
  const { spend, ordinary } = await compare(9, { spend: read('spend'), ordinary: read('ordinary') })
  reportRatio('2,000 reads by key: incremental / materialized', spend, ordinary, { atMost: 1.2 })
}

async function writes(watched: Database, { views }: View) {
  const databases = { watched, bare: await createShop() }
  const race = async (rounds: number, writers: number, work: (client: Client) => Promise<unknown>) => {
    const contestant = async (db: Database) => {
      const clients = await Promise.all(Array.from({ length: writers }, () => db.connect()))
      return async () => {
        await db.rows('CHECKPOINT')
        return time(() => Promise.all(clients.map(work)))
      }
    }
    const times = await compare(rounds, {
      watched: await contestant(databases.watched),
      bare: await contestant(databases.bare),
    })
    await views.refresh()
    return times
  }
  const insert = (client: Client, n: number) =>
    client.query('INSERT INTO orders (customer_id, total) VALUES ($1, 5)', [1 + (n % 50)])

  const one = await race(9, 1, async (client) => {
    for (let n = 0; n < 2000; n++) await insert(client, n)
  })
  reportRatio('One writer, 2,000 inserts: without / with the view', one.bare, one.watched, { atLeast: 0.8 })
  const eight = await race(5, 8, async (client) => {
    for (let n = 0; n < 200; n++) {
      await client.query('BEGIN')
      await insert(client, n)
      await client.query('SELECT pg_sleep(0.005); COMMIT')
    }
  })
  reportRatio('Eight writers, 5 ms transactions: without / with the view', eight.bare, eight.watched, {
    atLeast: 0.9,
  })
  const bulk = await race(5, 1, (client) =>
    client.query('INSERT INTO orders (customer_id, total) SELECT n, 5 FROM generate_series(1, 100000) n'),
  )
  reportRatio('Insert of 100,000 rows: with / without the view', bulk.watched, bulk.bare, { atMost: 1.5 })
}

async function memory({ views, change }: View) {
  const peakAfter = (rows: number) => async () => {
    await change(rows)
    let peak = 0
    const sample = () => (peak = Math.max(peak, process.memoryUsage().heapUsed))
    const sampler = setInterval(sample, 2)
    await views.refresh().finally(() => clearInterval(sampler))
    return sample() / 2 ** 20
  }
  const { few, many } = await compare(3, { few: peakAfter(20), many: peakAfter(20_000) })
  report('Peak heap: 20,000 rows changed / 20', `${many.toFixed(1)} MB / ${few.toFixed(1)} MB`, many / few)
}

export async function incremental() {
  const db = await createShop()
  await baseline(db)
  const view = await withView(db)
  await reads(db)
  await writes(db, view)
  await db.rows(`DELETE FROM orders WHERE id > ${ORDERS}`)
  await view.views.refresh()
  await db.rows('VACUUM ANALYZE')
  await memory(view)
}

export async function growth() {
  const [small, large] = [await withView(await createShop()), await withView(await createShop(10))]
  for (const rows of [20, 2000]) {
    const times = await compare(9, {
      small: small.refreshAfter(rows, 'incremental'),
      large: large.refreshAfter(rows, 'incremental'),
    })
    reportRatio(
      `${rows.toLocaleString('en')} rows changed: 20,000,000 orders / 2,000,000`,
      times.large,
      times.small,
      { atMost: 2 },
    )
  }
}
