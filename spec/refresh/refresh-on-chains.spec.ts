import { install } from '@sinonjs/fake-timers'
import { expect } from 'chai'
import { setTimeout as sleep } from 'node:timers/promises'
import { pgViews } from 'pgviews-typeorm'
import { Entity, PrimaryColumn } from 'typeorm'
import { afterTest, createDatabase } from '../support/database'
import { failure } from '../support/failure'
import { deploy, matview, migrator, until, view } from '../support/views'

describe('refreshOn', () => {
  @Entity()
  class Sale {
    @PrimaryColumn('int') id
  }
  const Copy = matview('copy', 'TABLE sale', { concurrentIndex: 'id', refreshOn: [Sale] })
  const Top = matview('top', 'TABLE copy', { concurrentIndex: 'id', refreshOn: [Copy] })

  async function shop(more = []) {
    const db = await createDatabase()
    const dataSource = await migrator(db, [Sale, Copy, Top, ...more], [], { synchronize: true })
    const events = []
    const views = pgViews(dataSource)
      .on('viewRefreshed', ({ name }) => events.push(name))
      .on('refreshFailed', ({ error }) => events.push(error.code))
    return { db, dataSource, views, events }
  }

  it('goes on under fake timers, as does a sync of many views', async () => {
    const { db, dataSource, views } = await shop(
      Array.from({ length: 25 }, (_, n) => view(`v${n}`, 'TABLE sale')),
    )
    const clock = install({
      toFake: ['setTimeout', 'clearTimeout', 'setImmediate', 'Date', 'performance'],
      shouldClearNativeTimers: true,
    })
    afterTest(() => clock.uninstall())
    await dataSource.manager.insert(Sale, { id: 1 })
    while ((await db.column('TABLE top')).length === 0);
    expect(await views.plan()).to.have.length(27)
  })

  it('meets no failure under synchronize(true)', async () => {
    const { db, dataSource, views, events } = await shop()
    for (const delay of [0, 90, 110]) {
      await dataSource.manager.insert(Sale, { id: 1 })
      await sleep(delay)
      await dataSource.synchronize(true)
    }
    await dataSource.manager.insert(Sale, { id: 2 })
    await views.idle()
    expect([await db.column('TABLE top'), new Set(events)]).to.deep.equal([[2], new Set(['copy', 'top'])])
  })

  it("of a materialized view follows that view's refreshes, once, and not one that is rolled back", async () => {
    const { db, dataSource, views, events } = await shop()
    const after = (work) =>
      work()
        .then(() => views.idle())
        .then(() => events.splice(0))
    await db.rows('INSERT INTO sale VALUES (1)')
    expect(await after(() => views.refresh(Copy))).to.deep.equal(['copy', 'top'])
    expect(await db.column('TABLE top')).to.deep.equal([1])
    expect(await after(() => views.refresh())).to.deep.equal(['copy', 'top'])
    expect(await after(() => views.refresh(Copy, { swap: true }))).to.deep.equal(['copy', 'top'])
    const undone = (manager) =>
      pgViews(manager)
        .refresh(Copy)
        .then(() => manager.query('SELECT 1 / 0'))
    expect(await after(() => failure(dataSource.transaction(undone)))).to.deep.equal([])
    await dataSource.manager.insert(Sale, { id: 2 })
    await until(() => db.value('SELECT true FROM top WHERE id = 2'))
  })

  it('is refused where views would follow each other for ever', async () => {
    const [one, other] = ['one', 'other'].map((name) =>
      matview(name, 'SELECT 1 AS id', {
        concurrentIndex: 'id',
        refreshOn: [name === 'one' ? 'other' : 'one'],
      }),
    )
    expect(
      (await failure(deploy(await createDatabase(), [one, other]), 'INVALID_DECLARATION')).message,
    ).to.contain('one -> other -> one')
  })
})
