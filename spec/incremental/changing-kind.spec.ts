import { expect } from 'chai'
import { pgViews } from 'pgviews-typeorm'
import { createDatabase } from '../support/database'
import { failure } from '../support/failure'
import { expectExact, incremental, order, SHOP, SPEND, watch } from '../support/incremental'
import { deploy, handle, matview, view } from '../support/views'

describe('a refresh goes by what a view is, and not by its class', () => {
  it('includes a materialized view whose class does not say so, each time', async () => {
    const db = await createDatabase(`${SHOP} CREATE MATERIALIZED VIEW legacy AS SELECT id FROM orders`)
    const views = await handle(db, [incremental('v', SPEND), view('legacy', undefined)])
    await views.sync()
    for (const id of [100, 101]) {
      await db.rows(order(id))
      await views.refresh()
      await expectExact(db, 'legacy', 'SELECT id FROM orders')
    }
  })

  it('includes a view that a sync has made materialized since the last refresh', async () => {
    const db = await createDatabase(SHOP)
    await deploy(db, [incremental('v', SPEND), view('ids', 'SELECT id FROM orders')])
    const views = await handle(db, [incremental('v', SPEND), matview('ids', 'SELECT id FROM orders')])
    await views.refresh()
    await views.sync({ force: true })
    await db.rows(order(100))
    await views.refresh()
    await expectExact(db, 'ids', 'SELECT id FROM orders')
  })

  it('names the schema of the call that failed, and not that of the call before it', async () => {
    const table = 'CREATE TABLE t (id int PRIMARY KEY, n int);'
    const setup = `${table} CREATE SCHEMA tenant ${table}`
    const { dataSource, db, View, views, settle } = await watch('SELECT id, 10 / n AS x FROM t', { setup })
    const inTenant = (work) =>
      dataSource.transaction(async (manager) => {
        await manager.query('SET LOCAL search_path = tenant')
        await work(pgViews(manager))
      })
    await inTenant((ofTenant) => ofTenant.sync())
    await settle()
    await db.rows('INSERT INTO tenant.t VALUES (1, 0)')
    const failed = []
    views.on('refreshFailed', ({ schema }) => failed.push(schema))
    await failure(
      inTenant((ofTenant) => ofTenant.refresh(View)),
      'BUILD_FAILED',
    )
    expect(failed).to.deep.equal(['tenant'])
  })

  for (const [index, mode] of [
    [{ concurrentIndex: 'id' }, 'concurrently'],
    [{}, 'swap'],
  ]) {
    it(`falls to ${mode} for a view that another release has made ordinary since the last refresh`, async () => {
      const { db, settle } = await watch()
      expect(await settle({ concurrently: true })).to.include({ mode: 'incremental' })
      await deploy(db, [matview('v', SPEND, index)], { force: true })
      await db.rows(order(100))
      expect(await settle({ concurrently: true })).to.include({ mode })
    })
  }

  it('tells its listeners when it cannot even begin', async () => {
    const { dataSource, View, views, settle } = await watch()
    await settle()
    const failed = []
    views.on('refreshFailed', ({ name }) => failed.push(name))
    const inAborted = dataSource.transaction(async (manager) => {
      await manager.query('SELECT 1 / 0').catch(() => {})
      await pgViews(manager).refresh(View)
    })
    await failure(inAborted, 'DATABASE_ERROR')
    expect(failed).to.deep.equal(['v'])
  })
})
