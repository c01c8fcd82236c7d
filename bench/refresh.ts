import { execFileSync } from 'node:child_process'
import type { Client } from 'pg'
import {
  PgMaterializedView,
  type PgMaterializedViewOptions,
  pgViews,
  PgViewsSubscriber,
} from 'pgviews-typeorm'
import { EntitySchema } from 'typeorm'
import { createDatabase, type Database } from '../spec/support/database'
import { compare, report, reportRatio, time, underTraffic } from './measure'

const SALES = `CREATE TABLE sale AS SELECT n AS id, n % 250000 AS customer, n % 997 AS amount FROM generate_series(1, 1000000) n;
  CREATE TABLE rate (everyone int, few int); INSERT INTO rate VALUES (0, 0); ANALYZE`

// One update of `rate` changes every row of the view, or one in a hundred.
const totals = (extra = 0) => `SELECT customer, count(*) AS sales,
  sum(amount) + ${extra} + (SELECT everyone FROM rate) + CASE customer % 100 WHEN 0 THEN (SELECT few FROM rate) ELSE 0 END AS total
  FROM sale GROUP BY customer`

function declare(name: string, sql: string, options: PgMaterializedViewOptions = {}) {
  const View = { [name]: class {} }[name]!
  PgMaterializedView({ sql, concurrentIndex: 'customer', indexes: [{ on: 'total' }], ...options })(View)
  return View
}

const underReader = (reader: Client, work: () => unknown) =>
  underTraffic([() => reader.query('SELECT * FROM totals WHERE customer = 7')], work)

async function modes(db: Database) {
  const reader = await db.connect()
  const views = pgViews(await db.open({ entities: [declare('totals', totals())] }))
  await views.sync()
  const after = (column: string, work: () => unknown) => async () => {
    await db.rows('REFRESH MATERIALIZED VIEW totals')
    await db.rows(`UPDATE rate SET ${column} = ${column} + 1; CHECKPOINT`)
    return underReader(reader, work)
  }
  const contestants = (column: string) => ({
    plain: after(column, () => db.rows('REFRESH MATERIALIZED VIEW totals')),
    concurrently: after(column, () => db.rows('REFRESH MATERIALIZED VIEW CONCURRENTLY totals')),
    swap: after(column, () => views.refresh('totals', { swap: true })),
  })

  const all = await compare(5, contestants('everyone'))
  reportRatio('Every row changed: swap / `REFRESH`', all.swap.wall, all.plain.wall, { atMost: 1.2 })
  reportRatio('Every row changed: `REFRESH CONCURRENTLY` / swap', all.concurrently.wall, all.swap.wall, {
    atLeast: 4,
  })
  const few = await compare(5, contestants('few'))
  reportRatio('1% changed: swap / `REFRESH`', few.swap.wall, few.plain.wall)
  reportRatio('1% changed: `REFRESH CONCURRENTLY` / swap', few.concurrently.wall, few.swap.wall)
  reportRatio('Longest read: during `REFRESH` / during a swap', all.plain.longest, all.swap.longest, {
    atLeast: 50,
  })

  let edition = 0
  const redefinition = await compare(5, {
    async sync() {
      const edited = pgViews(await db.open({ entities: [declare('totals', totals(++edition))] }))
      return underReader(reader, () => edited.sync())
    },
    // The statements that synchronize() runs for a changed @ViewEntity, in its one transaction.
    dropAndCreate: () =>
      underReader(reader, () =>
        db.rows(`DROP MATERIALIZED VIEW totals; CREATE MATERIALIZED VIEW totals AS ${totals(++edition)};
          CREATE UNIQUE INDEX ON totals (customer); CREATE INDEX ON totals (total)`),
      ),
  })
  const { dropAndCreate, sync } = redefinition
  reportRatio(
    'Longest read: during drop and create / during a sync that redefines',
    dropAndCreate.longest,
    sync.longest,
    { atLeast: 50 },
  )
}

async function jobs(db: Database) {
  const extra = { options: '-c max_parallel_workers_per_gather=0 -c max_parallel_maintenance_workers=0' }
  const views = pgViews(
    await db.open({ entities: [declare('one', totals()), declare('two', totals())], extra }),
  )
  await views.sync()
  const withJobs = (count: number) => () =>
    db.rows('CHECKPOINT').then(() => time(() => views.refresh(undefined, { jobs: count })))
  const { one, two } = await compare(5, { one: withJobs(1), two: withJobs(2) })
  reportRatio('Two independent views: `jobs: 1` / `jobs: 2`', one, two, { atLeast: 1.5 })
}

async function burst() {
  const db = await createDatabase()
  const Visit = new EntitySchema({ name: 'visit', columns: { id: { type: 'int', primary: true } } })
  const counted = declare('counted', 'SELECT 1 AS customer, count(*) AS total FROM visit', {
    refreshOn: [Visit],
  })
  const dataSource = await db.open({
    entities: [Visit, counted],
    subscribers: [PgViewsSubscriber],
    synchronize: true,
  })
  let refreshes = 0
  pgViews(dataSource).on('viewRefreshed', () => refreshes++)
  for (let id = 0; id < 500; id++) await dataSource.manager.save(Visit, { id })
  await pgViews(dataSource).idle()
  report(
    '500 writes under `refreshOn`',
    `the view then counts ${await db.value('SELECT total FROM counted')}`,
    refreshes,
    { atMost: 50 },
    ' refreshes',
  )
}

function peakMemory(db: Database, rows: number) {
  const script = `
    const { PgMaterializedView, pgViews } = require('pgviews-typeorm')
    class Sized${rows} {}
    PgMaterializedView({ sql: 'SELECT * FROM sale LIMIT ${rows}', concurrentIndex: 'id' })(Sized${rows})
    new (require('typeorm').DataSource)({ type: 'postgres', url: '${db.url}', entities: [Sized${rows}] }).initialize().then(async (source) => {
      await pgViews(source).sync()
      await pgViews(source).refresh(undefined, { swap: true })
      // The parser is compiled in the background, which a short run would not live to pay for.
      await new Promise((resolve) => setTimeout(resolve, 3000))
      console.log(process.resourceUsage().maxRSS / 1024)
      await source.destroy()
    })`
  return Number(execFileSync(process.execPath, ['-e', script], { encoding: 'utf8' }))
}

export async function refresh() {
  const db = await createDatabase(SALES)
  await db.rows('VACUUM (FREEZE) sale')
  await modes(db)
  await jobs(db)
  await burst()
}

export async function memory() {
  const db = await createDatabase(SALES)
  const [large, small] = [peakMemory(db, 1_000_000), peakMemory(db, 1000)]
  report(
    'Peak memory of a sync and a swap: 1,000,000 rows / 1,000',
    `${Math.round(large)} MB / ${Math.round(small)} MB`,
    large / small,
  )
}
