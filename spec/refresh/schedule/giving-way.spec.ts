import { expect } from 'chai'
import { pgViews } from 'pgviews-typeorm'
import { LOCKS } from '../../support/catalog'
import { hourly, instance, older, started } from '../../support/freshness'
import { createGate, deploy, itemDatabase, matview, until, view } from '../../support/views'

describe('the schedule, beside the locks of others', () => {
  let db, gate
  beforeEach(async () => {
    db = await itemDatabase()
    gate = await createGate(db)
  })
  const deployOld = (entities) => deploy(db, entities).then(() => older(db))
  const isLate = (logger) => until(() => logger.text().includes('waits until another transaction unlocks'))

  for (const [mode, options] of [
    ['concurrent', {}],
    ['swapped', { refreshMode: 'swap' }],
    ['incremental', { incremental: true }],
  ]) {
    it(`gives way to a transaction that truncates the tables of a ${mode} view, and refreshes it`, async () => {
      await db.rows('CREATE TABLE extra (id int)')
      const entities = [
        view('plain', 'TABLE extra'),
        hourly('v', 'SELECT id FROM item JOIN plain USING (id)', options),
      ]
      await deployOld(entities)
      const { source, views, logger, healthOf } = await instance(db, entities)
      await source.transaction(async (manager) => {
        await manager.query('TRUNCATE extra')
        await views.start()
        await isLate(logger)
        await manager.query('TRUNCATE item; INSERT INTO item VALUES (7); INSERT INTO extra VALUES (7)')
        await pgViews(manager).refresh()
      })
      expect([await db.column('TABLE v'), (await healthOf('v')).failures]).to.deep.equal([[7], 0])
    })
  }

  it('queues for a view above a swapped one, which callers may never leave free', async () => {
    const entities = [
      hourly('low', 'TABLE item', { refreshMode: 'swap' }),
      matview('top', 'SELECT id FROM low WHERE gate()'),
    ]
    await deployOld(entities)
    await gate.close()
    const refreshing = (await instance(db, entities)).views.refresh('top')
    await gate.reached()
    const { refreshes } = await started(db, entities)
    await until(() => db.value(`SELECT count(*) = 2 FROM ${LOCKS} WHERE NOT granted`))
    await gate.open()
    await refreshing
    await until(() => refreshes.includes('low swap'))
  })

  it('gives way to a transaction that truncates one partition, and then another', async () => {
    await db.rows(`CREATE TABLE sale (id int) PARTITION BY LIST (id);
      CREATE TABLE early PARTITION OF sale FOR VALUES IN (1); CREATE TABLE late PARTITION OF sale DEFAULT`)
    const entities = [hourly('v', 'TABLE sale')]
    await deployOld(entities)
    await db.rows('BEGIN; TRUNCATE late')
    const { logger, refreshes } = await started(db, entities)
    await isLate(logger)
    await db.rows('TRUNCATE early; INSERT INTO sale VALUES (2); COMMIT')
    await until(() => refreshes.length > 0)
    expect(await db.column('TABLE v')).to.deep.equal([2])
  })

  it('lets no number of blocked views keep it from another', async () => {
    await db.rows('CREATE TABLE extra (id int)')
    const blocked = Array.from({ length: 8 }, (_, n) => hourly(`b${n}`, 'TABLE extra', { maxLag: '1s' }))
    const entities = [...blocked, hourly('free', 'TABLE item', { maxLag: '1s' })]
    await deployOld(entities)
    await (await db.connect()).query('BEGIN; TRUNCATE extra')
    const { refreshes } = await started(db, entities)
    await until(() => refreshes.length >= 3)
    expect([...new Set(refreshes)]).to.deep.equal(['free concurrently'])
  })

  it('refreshes a view that was blocked while a failing one keeps its job', async () => {
    await db.rows('CREATE TABLE extra (id int)')
    const entities = [hourly('failing', 'SELECT id FROM item WHERE gate()'), hourly('v', 'TABLE extra')]
    await deployOld(entities)
    await db.rows(
      `UPDATE pgviews_metadata SET details = details || '{"failures": {"count": 1, "time": 0}}' WHERE name = 'failing'`,
    )
    await gate.close()
    await db.rows('BEGIN; TRUNCATE extra')
    const { logger, refreshes } = await started(db, entities)
    await isLate(logger)
    await db.rows('COMMIT')
    await until(() => refreshes.includes('v concurrently'))
  })

  it('holds neither a swapped view nor all jobs while it queues for the views above', async () => {
    const pair = (n) => [
      hourly(`low${n}`, 'TABLE item', { refreshMode: 'swap' }),
      matview(`top${n}`, `TABLE low${n}`),
    ]
    const entities = [...pair(1), ...pair(2), hourly('free', 'TABLE item', { maxLag: '1s' })]
    await deployOld(entities)
    const { source, views, refreshes } = await instance(db, entities)
    await source.transaction(async (manager) => {
      await pgViews(manager).refresh(['top1', 'top2'])
      await views.start()
      await until(() => db.value(`SELECT true FROM ${LOCKS} WHERE NOT granted`))
      await until(() => refreshes.length >= 3)
      expect(await pgViews(manager).refresh(['low1', 'low2'])).to.have.length(2)
    })
  })
})
