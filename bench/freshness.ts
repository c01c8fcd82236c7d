import { setTimeout as sleep } from 'node:timers/promises'
import { Client } from 'pg'
import { PgMaterializedView, type PgMaterializedViewOptions, pgViews } from 'pgviews-typeorm'
import { createDatabase } from '../spec/support/database'
import { compare, report, reportRatio, time } from './measure'

function declare(name: string, sql: string, options: PgMaterializedViewOptions) {
  const View = { [name]: class {} }[name]!
  PgMaterializedView({ sql, ...options })(View)
  return View
}

async function scheduledViews(count: number) {
  const db = await createDatabase('CREATE TABLE item AS SELECT 1 AS id')
  const options = { maxLag: '1h', refreshMode: 'swap' } as const
  const entities = Array.from({ length: count }, (_, n) => declare(`view_${n}`, 'TABLE item', options))
  const views = pgViews(await db.open({ entities }))
  await views.sync()
  return views
}

/** How many queries this process sends to any server during `work`. */
async function countQueries(work: () => Promise<unknown>) {
  const { query } = Client.prototype
  let count = 0
  Client.prototype.query = function (this: Client, ...args: unknown[]) {
    count++
    return Reflect.apply(query, this, args)
  } as typeof query
  await work().finally(() => (Client.prototype.query = query))
  return count
}

async function idleSchedule() {
  const [views, seconds] = [await scheduledViews(200), 20]
  const count = await countQueries(() => views.start().then(() => sleep(seconds * 1000)))
  await views.stop()
  const what = 'Queries a second, with 200 scheduled views and nothing due'
  report(what, `${count} in ${seconds} s`, count / seconds, { atMost: 1 }, '')
}

async function health() {
  const views = await scheduledViews(1000)
  report(
    'Round trips of `health()` at 1,000 views',
    '',
    await countQueries(() => views.health()),
    { atMost: 1 },
    '',
  )
  const times = await compare(9, {
    health: () => time(() => views.health()),
    status: () => time(() => views.status()),
  })
  reportRatio('1,000 views: `status()` / `health()`', times.status, times.health)
}

async function readingOwnWrites() {
  const db = await createDatabase(`
    CREATE TABLE sale AS SELECT n % 10000 AS customer, n % 997 AS amount FROM generate_series(1, 200000) n;
    CREATE INDEX ON sale (customer); ANALYZE`)
  const sql = 'SELECT customer, sum(amount) AS total FROM sale GROUP BY 1'
  const Totals = declare('totals', sql, { incremental: { key: 'customer' } })
  const source = await db.open({ entities: [Totals] })
  await pgViews(source).sync()
  let customer = 0
  const rateOf = (callers: number) => async () => {
    let requests = 0
    const end = performance.now() + 3000
    const caller = async () => {
      for (; performance.now() < end; requests++) {
        await source.query('INSERT INTO sale VALUES ($1, 1)', [customer++ % 10000])
        await pgViews(source).refresh(Totals)
      }
    }
    const elapsed = await time(() => Promise.all(Array.from({ length: callers }, caller)))
    return (1000 * requests) / elapsed
  }
  const { one, many } = await compare(3, { one: rateOf(1), many: rateOf(50) })
  const figures = `${Math.round(many)} / ${Math.round(one)} a second`
  report('Requests that write and refresh: 50 callers / 1 caller', figures, many / one, { atLeast: 2 })
}

export async function freshness() {
  await idleSchedule()
  await health()
  await readingOwnWrites()
}
