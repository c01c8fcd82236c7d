import { expect } from 'chai'
import { execFileSync } from 'node:child_process'
import fs from 'node:fs'
import path from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { Client } from 'pg'
import { pgViews } from '..'
import { belongings, columnsOf, debris } from '../spec/support/catalog'
import { afterTest, createDatabase, useServer } from '../spec/support/database'
import { startEmbeddedServer } from '../spec/support/embedded-server'
import { failure } from '../spec/support/failure'
import { expectExact, incremental, order, SHOP, SPEND } from '../spec/support/incremental'
import { startPgBouncer } from '../spec/support/pgbouncer'
import { configFile, createProject, ROOT } from '../spec/support/project'
import {
  createGate,
  deploy,
  handle,
  itemDatabase,
  matview,
  migration,
  migrator,
  startReaders,
  statuses,
  until,
  view,
} from '../spec/support/views'
import { postgresBinaries } from './versions'

const declare = (filter = '') => [
  matview('a', `SELECT * FROM item WHERE name::varchar IN ('nail', 'bolt', 'hinge') ${filter}`, {
    concurrentIndex: 'id',
    indexes: [{ on: 'price', where: "name::varchar IN ('a', 'b')" }],
  }),
  view('v', 'TABLE a'),
  matview('b', 'SELECT id, price FROM v'),
]
const RETYPE = 'ALTER TABLE item ALTER price TYPE bigint'

async function connectTo(url) {
  const client = new Client(url).on('error', () => {})
  await client.connect()
  afterTest(() => client.end())
  return client
}

const onPort = (url, port) => Object.assign(new URL(url), { port }).href

describe('beyond one connection to one server', () => {
  // pg_dump and pg_basebackup refuse a newer server than themselves.
  const binaries = () =>
    postgresBinaries(Number(/\d+/.exec(execFileSync('pg_dump', ['--version'], { encoding: 'utf8' }))))
  let db, primary, suiteServer
  before(async () => {
    primary = await startEmbeddedServer({ binaries: binaries() })
    suiteServer = useServer(primary.url)
  })
  after(async () => {
    useServer(suiteServer)
    await primary.stop()
  })
  beforeEach(async () => (db = await itemDatabase()))

  it('changes nothing after a full dump and restore, and fills the views after a schema-only one', async () => {
    const views = await handle(db, declare())
    await views.sync()
    await views.refresh('a', { swap: true })
    await db.rows('GRANT SELECT ON a TO PUBLIC')
    for (const [flags, status] of [
      [[], 'EXISTS'],
      [['--schema-only'], 'UPDATED'],
    ]) {
      const copy = await createDatabase()
      execFileSync('psql', ['-qv', 'ON_ERROR_STOP=1', copy.url], {
        input: execFileSync('pg_dump', [...flags, db.url]),
      })
      const before = await belongings(copy, 'a')
      expect(await deploy(copy, declare())).to.deep.equal({ a: status, v: 'EXISTS', b: status })
      expect(await belongings(copy, 'a')).to.deep.equal(before)
      expect(await copy.column('SELECT id FROM b')).to.deep.equal(await copy.column('SELECT id FROM item'))
    }
  })

  it("rehearses on the recipe's copy as on the database itself", async () => {
    const views = {
      stored: { sql: 'SELECT id, price FROM item', materialized: true },
      kept: { sql: 'SELECT id, price FROM item', materialized: true, incremental: { key: 'id' } },
      top: { sql: 'SELECT id FROM stored JOIN kept USING (id)' },
    }
    const first = 'class First1700000000001 { async up() {} }'
    const second =
      "class Second1700000000002 { up = (runner) => runner.query('ALTER TABLE item ALTER price TYPE bigint') }"
    const release = (url, ...migrations) =>
      createProject({
        'ormconfig.js': configFile(
          url,
          views,
          `subscribers: [PgViewsSubscriber], migrations: [${migrations}]`,
        ),
      })
    await release(db.url, first).run('typeorm', 'migration:run', '-d', 'ormconfig.js')
    await db.rows('CREATE MATERIALIZED VIEW by_hand AS SELECT price FROM item')

    const copy = await createDatabase()
    const recipe = /```sh\n(pg_dump.*\npg_dump.*)/.exec(
      fs.readFileSync(path.join(ROOT, 'docs/recipes.md'), 'utf8'),
    )[1]
    execFileSync('sh', ['-c', recipe], {
      env: { ...process.env, PRODUCTION_URL: db.url, DATABASE_URL: copy.url },
    })
    const rehearse = async ({ url }) => (await release(url, first, second).cli('rehearse')).stdout
    expect(await rehearse(copy))
      .to.equal(await rehearse(db))
      .and.include('locked: public.by_hand')
  })

  it('goes on with an incremental view after a dump with changes pending, and fills it after a schema-only one', async () => {
    await db.rows(`${SHOP} ALTER TABLE orders ADD gone int, ADD later int; ALTER TABLE orders DROP gone`)
    const query = SPEND.replace('count(o.id)', 'count(o.id + coalesce(later, 0))')
    const entities = [incremental('v', query), incremental('upper', 'SELECT id, spent FROM v')]
    await deploy(db, entities)
    await db.rows(order(100))
    for (const [flags, status] of [
      [[], 'EXISTS'],
      [['--schema-only'], 'UPDATED'],
    ]) {
      const copy = await createDatabase()
      execFileSync('psql', ['-qv', 'ON_ERROR_STOP=1', copy.url], {
        input: execFileSync('pg_dump', [...flags, db.url]),
      })
      await copy.rows('INSERT INTO customer VALUES (50)')
      const views = await handle(copy, entities)
      expect(statuses(await views.sync())).to.deep.equal({ v: status, upper: status })
      await views.refresh()
      await copy.rows(order(101, 50))
      expect((await views.refresh()).map(({ mode }) => mode)).to.deep.equal(['incremental', 'incremental'])
      await expectExact(copy, 'upper', `SELECT id, spent FROM (${query}) q`)
    }
  })

  it('keeps a logical subscriber in step with an incremental view that holds json, and one on its own tables', async () => {
    const publisher = await startEmbeddedServer({ binaries: binaries(), settings: { wal_level: 'logical' } })
    afterTest(publisher.stop)
    const source = await connectTo(publisher.url)
    await source.query(SHOP)
    const query = 'SELECT customer_id AS id, json_agg(id ORDER BY id) AS ids FROM orders GROUP BY 1'
    const published = await handle(db, [incremental('v', query)], { url: publisher.url })
    await published.sync()
    await source.query('CREATE PUBLICATION everything FOR ALL TABLES')

    const copy = await createDatabase()
    const schema = execFileSync('pg_dump', ['--schema-only', '--no-publications', publisher.url])
    execFileSync('psql', ['-qv', 'ON_ERROR_STOP=1', copy.url], { input: schema })
    await copy.rows(`CREATE SUBSCRIPTION everything CONNECTION '${publisher.url}' PUBLICATION everything`)
    afterTest(() => copy.rows('DROP SUBSCRIPTION everything'))
    await until(() => copy.value("SELECT bool_and(srsubstate = 'r') FROM pg_subscription_rel"))
    const own = await handle(copy, [incremental('spend', SPEND)])
    await own.sync()

    await source.query(`${order(100)}; DELETE FROM orders WHERE id = 2`)
    await published.refresh()
    await until(() => copy.value("SELECT true FROM v WHERE ids::text LIKE '%100%'"))
    await expectExact(copy, 'v', query)
    expect((await own.refresh())[0]).to.include({ mode: 'incremental', changedKeys: 2 })
    await expectExact(copy, 'spend', SPEND)
  })

  it('lets one of several processes do the work of refresh --max-age', async () => {
    const gate = await createGate(db)
    const { cli } = createProject({
      'ormconfig.js': configFile(db.url, { a: { sql: 'SELECT gate()', materialized: true } }),
    })
    await cli('sync')
    await db.rows('DROP TABLE pgviews_metadata')
    await gate.close()
    const runs = Array.from({ length: 5 }, () => cli('refresh', '--swap', '--max-age', '10m', '--json'))
    await until(async () => (await db.value('SELECT count(*)::int FROM pg_locks WHERE NOT granted')) === 5)
    await gate.open()
    const modes = (await Promise.all(runs)).map(({ stdout }) => JSON.parse(stdout)[0].mode)
    expect(modes.sort()).to.deep.equal([...Array(4).fill('skipped'), 'swap'])
  })

  it("says so when a sync outgrows the server's lock table, and changes nothing", async () => {
    const small = await startEmbeddedServer({
      settings: { max_locks_per_transaction: 10, max_connections: 10 },
    })
    afterTest(small.stop)
    const entities = Array.from({ length: 3000 }, (_, n) => view(`v${n}`, 'SELECT 1'))
    const error = await failure(deploy(db, entities, {}, { url: small.url }), 'TOO_MANY_LOCKS')
    expect(error.message).to.contain('max_locks_per_transaction')
    expect(
      (await (await connectTo(small.url)).query("SELECT FROM pg_views WHERE schemaname = 'public'")).rowCount,
    ).to.equal(0)
  })

  it("does not take a refresh in PgBouncer's queue for lost", async () => {
    const entities = [matview('v', 'SELECT 1 AS id')]
    await deploy(db, entities)
    const source = await db.open({ entities, url: await startPgBouncer(db.url, 1) })
    const busy = source.query('SELECT pg_sleep(10.5)')
    await until(() => db.value("SELECT true FROM pg_stat_activity WHERE wait_event = 'PgSleep'"))
    const first = pgViews(source).refresh()
    await sleep(200)
    const [, ...results] = await Promise.all([busy, first, pgViews(source).refresh()])
    expect(results.flat().map(({ mode }) => mode)).to.deep.equal(['plain', 'plain'])
  })

  it('works through PgBouncer in transaction mode, and leaves no state on its connections', async () => {
    const pooled = { url: await startPgBouncer(db.url, 3) }

    const outcomes = await Promise.all(Array.from({ length: 6 }, () => deploy(db, declare(), {}, pooled)))
    expect(outcomes.map(({ a }) => a).sort()).to.deep.equal(['CREATED', ...Array(5).fill('EXISTS')])
    const migrations = []
    for (const [transaction, type] of [
      ['all', 'bigint'],
      ['none', 'numeric'],
    ]) {
      migrations.push(migration(`ALTER TABLE item ALTER price TYPE ${type}`))
      await (await migrator(db, declare(), migrations, pooled)).runMigrations({ transaction })
      expect(await columnsOf(db, 'b')).to.include(`price ${type}`)
    }
    const views = await handle(db, declare('AND id > 1'), pooled)
    await views.sync()
    await views.refresh(undefined, { swap: true, jobs: 2 })
    await views.refresh('a', { concurrently: true })
    expect([await db.column('SELECT id FROM b'), await debris(db)]).to.deep.equal([[2, 3], []])

    const clients = await Promise.all([1, 2, 3].map(() => connectTo(pooled.url)))
    const changed =
      "BEGIN; SELECT name FROM pg_settings WHERE source = 'session' AND name NOT IN ('application_name', 'client_encoding', 'transaction_isolation')"
    for (const client of clients) expect((await client.query(changed))[1].rows).to.deep.equal([])
    expect(await db.column("SELECT pid FROM pg_locks WHERE locktype = 'advisory'")).to.deep.equal([])
  })

  describe('with a streaming replica', () => {
    let replicaUrl, onReplica
    const caughtUp = async () => {
      const position = await db.value('SELECT pg_current_wal_lsn()')
      await until(
        async () =>
          (await onReplica.query('SELECT pg_last_wal_replay_lsn() >= $1 AS there', [position])).rows[0].there,
      )
    }
    beforeEach(async () => {
      const replica = await startEmbeddedServer({
        binaries: binaries(),
        settings: { max_standby_streaming_delay: '2s' },
        prepare: ({ data, options }) =>
          execFileSync(
            'pg_basebackup',
            ['-d', primary.url, '-D', data, '-R', '--checkpoint=fast', '--no-sync'],
            { ...options, env: { PATH: process.env.PATH } },
          ),
      })
      afterTest(replica.stop)
      replicaUrl = onPort(db.url, new URL(replica.url).port)
      onReplica = await connectTo(replicaUrl)
    })

    it('answers health() there', async () => {
      await deploy(db, declare())
      await caughtUp()
      const health = await (await handle(db, declare(), { url: replicaUrl })).health()
      expect(health.map(({ name, lagMs }) => `${name} ${typeof lagMs}`)).to.deep.equal([
        'a number',
        'b number',
      ])
    })

    it('sends all its work to the primary, while queries go to the replica', async () => {
      const replication = { master: { url: db.url }, slaves: [{ url: replicaUrl }] }
      const dataSource = await migrator(db, declare(), [migration(RETYPE)], { url: undefined, replication })
      const views = pgViews(dataSource)
      await views.sync()
      await dataSource.runMigrations()
      await views.refresh(undefined, { swap: true })
      expect([await views.plan(), await views.status()].map(({ length }) => length)).to.deep.equal([3, 3])
      await caughtUp()
      const row = await dataSource
        .createQueryBuilder()
        .select('pg_is_in_recovery(), sum(price)')
        .from('public.b', 'b')
        .getRawOne()
      expect(row).to.deep.equal({ pg_is_in_recovery: true, sum: '60' })
      const error = await failure(
        (await handle(db, declare('AND id > 1'), { url: replicaUrl })).plan(),
        'DATABASE_ERROR',
      )
      expect(error.message).to.contain('Connect to the primary')
    })

    it('serves readers on the replica through a build and through swaps', async () => {
      const gate = await createGate(db)
      const views = await handle(db, declare('AND gate()'))
      await views.sync()
      await caughtUp()
      const readers = await startReaders({ connect: () => connectTo(replicaUrl) }, ['TABLE a', 'TABLE b'])
      await gate.close()
      const swap = views.refresh('a', { swap: true })
      await gate.reached()
      await caughtUp()
      expect((await onReplica.query('SET lock_timeout = 1; TABLE v'))[1].rowCount).to.equal(3)
      await gate.open()
      await swap
      for (let round = 0; round < 5; round++) await views.refresh('a', { swap: true })
      await caughtUp()
      expect(await readers.stop()).to.deep.equal({ errors: [], counts: [3] })
    })

    it('cannot back off from a transaction on the replica, which the replica ends after its delay', async () => {
      const views = await handle(db, declare())
      await views.sync()
      await caughtUp()
      const holder = await connectTo(replicaUrl)
      await holder.query('BEGIN; TABLE a')
      const ended = failure(holder.query('SELECT pg_sleep(50)'))
      await views.refresh('a', { swap: true })
      expect((await ended).code).to.equal('40001')
      await caughtUp()
      expect((await onReplica.query('TABLE v')).rowCount).to.equal(3)
    })
  })
})
