import { PgView, pgViews, PgViewsSubscriber } from 'pgviews-typeorm'
import { cleanUp, createDatabase } from '../spec/support/database'
import { compare, reportRatio } from './measure'

const repeat = (times, statements) => Array.from({ length: times }, (_, n) => statements(n)).flat()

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
  const View = { [`v${n}`]: class {} }[`v${n}`]
  PgView({ sql: `SELECT id FROM item WHERE id > ${n}` })(View)
  return View
})

/** From the call of runMigrations to the commit, which leaves out the closing sync. */
const migrate = (statements, subscribers) => async () => {
  const db = await createDatabase('CREATE TABLE item (id int PRIMARY KEY); INSERT INTO item VALUES (1)')
  class Bulk1700000000000 {
    async up(runner) {
      for (const sql of statements) await runner.query(sql)
    }
  }
  const dataSource = await db.open({ entities, subscribers, migrations: [Bulk1700000000000] })
  await pgViews(dataSource).sync()
  let committed
  dataSource.subscribers.push({ afterTransactionCommit: () => void (committed ??= performance.now()) })
  const started = performance.now()
  await dataSource.runMigrations()
  await cleanUp()
  return committed - started
}

export async function migrations() {
  for (const [name, statements] of Object.entries(WORKLOADS)) {
    const { guarded, stock } = await compare(31, {
      guarded: migrate(statements, [PgViewsSubscriber]),
      stock: migrate(statements, []),
    })
    reportRatio(`200 statements ${name}: with the subscriber / without`, guarded, stock, { atMost: 1.2 })
  }
}
