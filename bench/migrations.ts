import { execFileSync } from 'node:child_process'
import { PgMaterializedView, PgView, pgViews, PgViewsSubscriber } from 'pgviews-typeorm'
import type { QueryRunner } from 'typeorm'
import { cleanUp, createDatabase } from '../spec/support/database'
import { compare, report, reportRatio, time, underTraffic } from './measure'

type Subscribers = (typeof PgViewsSubscriber)[]

const repeat = <Item>(times: number, items: (n: number) => Item[]) =>
  Array.from({ length: times }, (_, n) => items(n)).flat()

const WORKLOADS = {
  'on tables without views': repeat(40, (n) => [
    `CREATE TABLE t${n} (id serial PRIMARY KEY, size int)`,
    `ALTER TABLE t${n} ADD note text`,
    `CREATE INDEX ON t${n} (size)`,
    `INSERT INTO t${n} (size) VALUES (1), (2)`,
    `ALTER TABLE t${n} ALTER size TYPE bigint`,
  ]),
  'on other columns of a table under 20 views': repeat(50, (n) => [
    `ALTER TABLE item ADD c${n} int`,
    `UPDATE item SET c${n} = 1`,
    `ALTER TABLE item ALTER c${n} TYPE bigint`,
    `ALTER TABLE item DROP c${n}`,
  ]),
}

const entities = repeat(20, (n) => {
  const View = { [`v${n}`]: class {} }[`v${n}`]!
  PgView({ sql: `SELECT id FROM item WHERE id > ${n}` })(View)
  return [View]
})

/** From the call of runMigrations to the commit, which leaves out the closing sync. */
const migrate = (statements: string[], subscribers: Subscribers) => async () => {
  const db = await createDatabase('CREATE TABLE item (id int PRIMARY KEY); INSERT INTO item VALUES (1)')
  class Bulk1700000000000 {
    async up(runner: QueryRunner) {
      for (const sql of statements) await runner.query(sql)
    }
  }
  const dataSource = await db.open({ entities, subscribers, migrations: [Bulk1700000000000] })
  await pgViews(dataSource).sync()
  let committed: number | undefined
  dataSource.subscribers.push({ afterTransactionCommit: () => void (committed ??= performance.now()) })
  const started = performance.now()
  await dataSource.runMigrations()
  await cleanUp()
  return committed! - started
}

export const ORDERS = `CREATE TABLE orders AS SELECT n AS id, n % 97 AS total FROM generate_series(1, 10000) n;
  ALTER TABLE orders ADD PRIMARY KEY (id); CREATE TABLE pace AS SELECT 0 AS seconds; CREATE TABLE seed (id int, note text)`
export const RETYPE = 'ALTER TABLE orders ALTER total TYPE bigint'

class Spend {}
export const SPEND = 'SELECT id, total FROM orders, pg_sleep((SELECT seconds FROM pace))'
PgMaterializedView({ sql: SPEND, concurrentIndex: 'id' })(Spend)

/** A data source whose one migration is `up`. With the subscriber, its database has the view. */
async function withOrders(up: (runner: QueryRunner) => Promise<unknown>, subscribers: Subscribers) {
  const db = await createDatabase(ORDERS)
  class Change1700000000000 {
    up = up
  }
  const entities = subscribers.length > 0 ? [Spend] : []
  const dataSource = await db.open({ entities, subscribers, migrations: [Change1700000000000] })
  await pgViews(dataSource).sync()
  return { db, dataSource }
}

async function retypeUnderSlowView() {
  const { db, dataSource } = await withOrders((runner) => runner.query(RETYPE), [PgViewsSubscriber])
  await db.rows('UPDATE pace SET seconds = 4')
  const requests = []
  for (const sql of [
    'SELECT * FROM orders WHERE id = 1',
    'UPDATE orders SET total = 1 WHERE id = 2',
    'SELECT * FROM spend WHERE id = 3',
  ]) {
    const client = await db.connect()
    requests.push(() => client.query(sql))
  }
  const { longest } = await underTraffic(requests, () => dataSource.runMigrations())
  const query = await time(() => db.rows(`SELECT count(*) FROM (${SPEND}) spend`))
  await cleanUp()
  return { longest, query }
}

const insertsAfterRetype = (subscribers: Subscribers) => async () => {
  let took = NaN
  const { db, dataSource } = await withOrders(async (runner) => {
    await runner.query(RETYPE)
    took = await time(async () => {
      for (let id = 0; id < 20_000; id++)
        await runner.query('INSERT INTO seed VALUES ($1, $2)', [id, 'seeded'])
    })
  }, subscribers)
  await dataSource.runMigrations()
  const transactionIds = Number(await db.value('SELECT count(DISTINCT xmin::text) FROM seed'))
  await cleanUp()
  return { took, transactionIds }
}

const largeInsert = (contestant: 'guarded' | 'stock') => async () => {
  const db = await createDatabase(`${ORDERS}; CREATE VIEW report AS TABLE orders`)
  const output = execFileSync(process.execPath, [`${__dirname}/insert-run.cjs`, db.url, contestant], {
    encoding: 'utf8',
  })
  await cleanUp()
  return Number(output)
}

export async function migrations() {
  const { retype } = await compare(5, { retype: retypeUnderSlowView })
  reportRatio(
    "A retype under a materialized view: the view's query / the longest wait",
    retype.query,
    retype.longest,
    { atLeast: 20 },
  )

  const inserts = await compare(7, {
    guarded: insertsAfterRetype([PgViewsSubscriber]),
    stock: insertsAfterRetype([]),
  })
  reportRatio(
    '20,000 inserts after a retype: under a view / with no view and no subscriber',
    inserts.guarded.took,
    inserts.stock.took,
    { atMost: 1.2 },
  )
  report('Transaction IDs of those inserts', '', inserts.guarded.transactionIds, { atMost: 1 }, '')

  const peak = await compare(3, { guarded: largeInsert('guarded'), stock: largeInsert('stock') })
  const figures = `${Math.round(peak.guarded)} MB / ${Math.round(peak.stock)} MB`
  report(
    'Peak memory of a 50 MB `INSERT`: with the subscriber / without',
    figures,
    peak.guarded / peak.stock,
    { atMost: 1.3 },
  )

  for (const [name, statements] of Object.entries(WORKLOADS)) {
    const { guarded, stock } = await compare(31, {
      guarded: migrate(statements, [PgViewsSubscriber]),
      stock: migrate(statements, []),
    })
    reportRatio(`200 statements ${name}: with the subscriber / without`, guarded, stock, { atMost: 1.2 })
  }
}
