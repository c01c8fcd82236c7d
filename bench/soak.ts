// Four workers behind PgBouncer keep a chain of views fresh while they, the server and the schema are disturbed.
import { setTimeout as sleep } from 'node:timers/promises'
import { Pool } from 'pg'
import { afterTest, createDatabase, useServer } from '../spec/support/database'
import { startEmbeddedServer } from '../spec/support/embedded-server'
import { startPgBouncer } from '../spec/support/pgbouncer'
import { configFile, createProject } from '../spec/support/project'
import { until } from '../spec/support/until'
import { report } from './measure'

const MAX_LAG_S = 4
const STORED = { materialized: true, concurrentIndex: 'id' }
const VIEWS = {
  low: { sql: 'SELECT id, amount FROM tick', ...STORED, incremental: true },
  between: { sql: 'SELECT id, amount FROM low' },
  // The sleep makes it likely that a worker is met in the middle of a refresh.
  mid: { sql: 'SELECT id, amount FROM "between", pg_sleep(0.3)', ...STORED },
  top: {
    sql: 'SELECT id, amount FROM mid',
    materialized: true,
    refreshMode: 'swap',
    maxLag: `${MAX_LAG_S}s`,
  },
}
const RETYPE = `class Retype1700000000001 { up = (runner) => runner.query('ALTER TABLE tick ALTER amount TYPE bigint') }`

/** For how long the oldest row that the top view lacks has been in the table. It asks neither the package nor its records. */
const LAG = `SELECT coalesce(extract(epoch FROM statement_timestamp() - min(at)), 0)::float AS lag
  FROM tick WHERE NOT EXISTS (SELECT FROM top WHERE top.id = tick.id)`
const REFRESHING = `SELECT application_name AS name FROM pg_stat_activity WHERE wait_event = 'PgSleep'`

export async function soak() {
  const server = await startEmbeddedServer({ settings: { fsync: 'on' } })
  const before = useServer(server.url)
  afterTest(async () => useServer(before) && server.stop())
  const db = await createDatabase(
    'CREATE TABLE tick (id serial PRIMARY KEY, amount int, at timestamptz DEFAULT now())',
  )
  const url = await startPgBouncer(db.url, 12)
  const more = `subscribers: [PgViewsSubscriber], migrations: [${RETYPE}], applicationName: String(process.pid)`
  const project = createProject({ 'ormconfig.js': configFile(url, VIEWS, more) })
  const succeed = async (running: ReturnType<typeof project.cli>) => {
    const { code, output } = await running
    if (code !== 0) throw new Error(output)
  }
  await succeed(project.cli('sync'))

  const pool = new Pool({ connectionString: db.url }).on('error', () => {})
  afterTest(() => pool.end())
  const launch = () => project.launch('pgviews-typeorm', 'worker')
  const workers = Array.from({ length: 4 }, launch)
  await until(() => workers.every(({ output }) => output().includes('Keeping')))
  const busyWorker = () =>
    until(async () => {
      const { rows } = await pool.query(REFRESHING)
      return workers.find(({ child }) => rows.some(({ name }) => name === String(child.pid)))
    })

  /** Writes and reads during `disturb`, and until the view has had time to recover. */
  const measure = async (what: string, isPromised: boolean, disturb: () => Promise<unknown>) => {
    let [isOver, worst, reads, failedReads] = [false, 0, 0, 0]
    const disturbed = disturb()
      .then(() => sleep(3 * MAX_LAG_S * 1000))
      .finally(() => (isOver = true))
    for (; !isOver; await sleep(50)) {
      try {
        await pool.query('INSERT INTO tick (amount) VALUES (1)')
        worst = Math.max(worst, (await pool.query(LAG)).rows[0].lag)
        reads++
      } catch {
        failedReads++
      }
    }
    await disturbed
    const figures = `${reads} reads, ${failedReads} failed`
    report(`Worst lag ${what}`, figures, worst, isPromised ? { atMost: MAX_LAG_S } : {}, ' s')
  }

  await measure('undisturbed', true, () => sleep(30_000))
  await measure('while 15 workers are killed in a refresh', true, async () => {
    for (let kills = 0; kills < 15; kills++) {
      const worker = await busyWorker()
      worker.child.kill('SIGKILL')
      workers[workers.indexOf(worker)] = launch()
      await sleep(6000)
    }
  })
  await measure('while a worker is frozen in a refresh for 15 s', false, async () => {
    const { child } = await busyWorker()
    child.kill('SIGSTOP')
    await sleep(15_000)
    child.kill('SIGCONT')
  })
  await measure('while the server is down for 3 s', false, () =>
    busyWorker().then(() => server.restart(3000)),
  )
  await measure('during a deploy that retypes a column', false, async () => {
    await succeed(project.run('typeorm', 'migration:run', '-d', 'ormconfig.js'))
    await succeed(project.cli('sync'))
  })
  await measure('after all that', true, () => sleep(30_000))

  for (const { child } of workers) child.kill('SIGTERM')
  const codes = await Promise.all(workers.map(async ({ done }) => (await done).code))
  const clean = codes.filter((code) => code === 0).length
  report(
    'Workers that lived on, and exited with 0',
    `of ${workers.length}`,
    clean,
    { atLeast: workers.length },
    '',
  )
}
