import { expect } from 'chai'
import { pgViews } from 'pgviews-typeorm'
import { failure } from '../support/failure'
import { hourly, instance, older } from '../support/freshness'
import { openLink } from '../support/link'
import { createGate, deploy, itemDatabase, matview, migration, migrator, until, view } from '../support/views'

const HOUR = 3_600_000
const UNKNOWN = { lagMs: null, lastRefresh: null, lastDurationMs: null, lastError: null }

describe('health()', () => {
  let db
  beforeEach(async () => (db = await itemDatabase()))

  it('describes each materialized view, in one round trip and with no call of a sql function', async () => {
    let calls = 0
    const entities = [
      hourly('a', () => (calls++, 'TABLE item')),
      matview('b', 'TABLE item'),
      view('c', 'TABLE a'),
    ]
    await deploy(db, entities)
    await older(db)
    const link = await openLink(db.url, () => 'pass')
    const { views } = await instance(db, entities, { url: link.url })
    const [sent, called] = [link.messages.length, calls]
    const [a, b, ...others] = await views.health()
    expect([link.messages.length - sent, calls - called, others]).to.deep.equal([1, 0, []])
    const { lagMs, lastDurationMs, ...rest } = a
    expect(rest).to.deep.equal({
      view: entities[0],
      schema: 'public',
      name: 'a',
      maxLagMs: HOUR,
      overdue: true,
      lastRefresh: await db.value("SELECT refreshed_at FROM pgviews_metadata WHERE name = 'a'"),
      failures: 0,
      lastError: null,
    })
    expect([Math.floor(lagMs / HOUR), typeof lastDurationMs]).to.deep.equal([2, 'number'])
    expect(b).to.include({ maxLagMs: null, overdue: false })
  })

  for (const [how, options, refresh] of [
    ['a plain refresh', {}, (views) => views.refresh('top')],
    ['a concurrent one', {}, (views) => views.refresh('top', { concurrently: true })],
    ['a swap', {}, (views) => views.refresh('top', { swap: true })],
    ['a sync', { sql: 'SELECT id FROM by_hand WHERE id > 0' }, (views) => views.sync()],
    ['a function', { sql: 'SELECT id FROM ids() id', dependencies: ['low'] }, (views) => views.sync()],
  ]) {
    it(`counts the lag from the tables, through ${how}`, async () => {
      const low = matview('low', 'TABLE item', { incremental: { key: 'id' } })
      await deploy(db, [low])
      await db.rows(`CREATE VIEW by_hand AS SELECT id FROM low;
        CREATE FUNCTION ids() RETURNS SETOF int LANGUAGE sql AS 'SELECT id FROM public.low'`)
      await deploy(db, [low, hourly('top', 'TABLE by_hand')])
      await older(db, 'low')
      const { views, healthOf } = await instance(db, [low, hourly('top', 'TABLE by_hand', options)])
      await refresh(views)
      await views.refresh('low')
      expect(Math.floor((await healthOf('top')).lagMs / HOUR)).to.equal(2)
      await views.refresh('top')
      expect(await healthOf('top')).to.include({ overdue: false })
    })
  }

  it('counts the age of a source that only another program declares', async () => {
    await deploy(db, [hourly('low', 'TABLE item'), hourly('top', 'TABLE low')])
    await older(db, 'low')
    const { views, healthOf } = await instance(db, [hourly('top', undefined)])
    await views.refresh()
    expect(await healthOf('top')).to.include({ overdue: true })
  })

  it('does not count a refresh of a source that came while the view was being refreshed', async () => {
    const gate = await createGate(db)
    const entities = [hourly('low', 'TABLE item'), hourly('top', 'SELECT id FROM low WHERE gate()')]
    await deploy(db, entities)
    await older(db)
    const { views, healthOf } = await instance(db, entities)
    await gate.close()
    const refreshing = views.refresh('top')
    await gate.reached()
    await views.refresh('low', { concurrently: true })
    await gate.open()
    await refreshing
    expect([await healthOf('low'), await healthOf('top')].map(({ overdue }) => overdue)).to.deep.equal([
      false,
      true,
    ])
  })

  it('knows the lag of views that a swap or a migration has rebuilt together', async () => {
    const entities = [hourly('low', 'TABLE item'), hourly('top', 'TABLE low')]
    await deploy(db, entities)
    const source = await migrator(db, entities, [migration('ALTER TABLE item ALTER price TYPE bigint')])
    for (const rebuild of [
      () => pgViews(source).refresh('low', { swap: true }),
      () => source.runMigrations(),
    ]) {
      await older(db)
      await rebuild()
      expect((await pgViews(source).health()).map(({ overdue }) => overdue)).to.deep.equal([false, false])
    }
    expect(await db.column("SELECT details ? 'migration' FROM pgviews_metadata")).to.deep.equal([true, true])
  })

  it('counts from the start of the transaction that read the data', async () => {
    const { views, source, healthOf } = await instance(db, [hourly('v', 'TABLE item')])
    await views.sync()
    await source.transaction((manager) =>
      manager.query('SELECT pg_sleep(0.5)').then(() => pgViews(manager).refresh()),
    )
    expect((await healthOf('v')).lagMs).to.be.at.least(500)
  })

  it("counts the schedule's failures, also for a view that is only mapped, until any refresh succeeds", async () => {
    await db.rows(
      'CREATE MATERIALIZED VIEW v AS SELECT id, 1 / price AS x FROM item; UPDATE item SET price = 0',
    )
    const { views, healthOf } = await instance(db, [hourly('v', undefined)])
    await failure(views.refresh(), 'BUILD_FAILED')
    expect(await healthOf('v')).to.include({ failures: 0 })
    await views.start()
    await until(async () => (await healthOf('v')).failures >= 2)
    await views.stop()
    expect((await healthOf('v')).lastError).to.contain('division by zero')
    await db.rows('UPDATE item SET price = 1')
    await views.refresh()
    expect(await healthOf('v')).to.include({ failures: 0, lastError: null, overdue: false })
  })

  it('answers while a view and its table are locked', async () => {
    const { views, source } = await instance(db, [
      hourly('a', 'TABLE item'),
      hourly('b', 'TABLE item', { incremental: true }),
    ])
    await views.sync()
    await source.transaction(async (manager) => {
      await pgViews(manager).refresh()
      await manager.query('LOCK item, b')
      expect((await views.health()).map(({ overdue }) => overdue)).to.deep.equal([false, false])
    })
  })

  it('gives nulls for a view that is absent or empty, or whose record is from a wrong clock', async () => {
    const { views, source, healthOf } = await instance(db, [hourly('v', 'TABLE item')])
    const inTransaction = (manager) =>
      pgViews(manager)
        .health()
        .finally(() => manager.query('SELECT 1'))
    expect((await source.transaction(inTransaction))[0]).to.include({ ...UNKNOWN, overdue: true })
    await views.sync()
    await db.rows(
      `UPDATE pgviews_metadata SET refreshed_at = now() + interval '1 day', details = '{"dataTime": 1e15}'`,
    )
    expect(await healthOf('v')).to.include({ ...UNKNOWN, overdue: true })
    await views.refresh()
    await db.rows('REFRESH MATERIALIZED VIEW v WITH NO DATA')
    expect(await healthOf('v')).to.include({ ...UNKNOWN, overdue: true })
  })

  it('gives nulls without its column, which the next sync adds', async () => {
    const { views, healthOf } = await instance(db, [hourly('v', 'TABLE item')])
    await views.sync()
    await db.rows('ALTER TABLE pgviews_metadata DROP details')
    await views.refresh()
    expect(await healthOf('v')).to.include({ lagMs: null, failures: null, overdue: true })
    await views.sync()
    await views.refresh()
    expect(await healthOf('v')).to.include({ failures: 0, overdue: false })
  })

  it("reads its own schema's records, and not those further on in the search path", async () => {
    const entities = [hourly('v', 'TABLE public.item', { schema: 'public' })]
    await deploy(db, entities)
    await db.rows('CREATE SCHEMA "Other one"')
    const { healthOf } = await instance(db, entities, {
      extra: { options: '-c search_path="Other\\ one",public' },
    })
    expect(await healthOf('v')).to.include(UNKNOWN)
    const tenant = await instance(db, [hourly('v', 'TABLE public.item')], { schema: 'Other one' })
    await tenant.views.sync()
    expect(await tenant.healthOf('v')).to.include({ schema: 'Other one', overdue: false })
  })
})
