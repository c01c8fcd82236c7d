import { expect } from 'chai'
import { setTimeout as sleep } from 'node:timers/promises'
import { pgViews } from 'pgviews-typeorm'
import { failure } from '../support/failure'
import { instance, older } from '../support/freshness'
import { openLink } from '../support/link'
import { createGate, itemDatabase, matview, until } from '../support/views'

describe('calls that ask for the same refresh', () => {
  const Gated = matview('gated', 'SELECT id, 60 / price AS share FROM item WHERE gate()', {
    concurrentIndex: 'id',
  })
  const entities = [Gated, matview('keyed', 'TABLE item', { incremental: { key: 'id' } })]
  let db, gate, source, views, refreshes
  beforeEach(async () => {
    db = await itemDatabase()
    gate = await createGate(db)
    ;({ source, views, refreshes } = await instance(db, entities))
    await views.sync()
  })
  const many = (count, call) => Promise.all(Array.from({ length: count }, (_, position) => call(position)))

  it('share runs, and each reads its own write', async () => {
    const seen = await many(50, async (position) => {
      await source.query('INSERT INTO item VALUES ($1)', [position + 10])
      await views.refresh('keyed')
      return (await source.query('SELECT FROM keyed WHERE id = $1', [position + 10])).length
    })
    expect(seen).to.deep.equal(Array(50).fill(1))
    expect(refreshes.length).to.be.below(25)
  })

  it('never join a run that has begun, and wait for the next on no connection', async () => {
    await gate.close()
    const first = views.refresh(Gated)
    await gate.reached()
    await db.rows("INSERT INTO item VALUES (4, 'new', 1)")
    const later = many(20, (position) => views.refresh(position % 2 ? Gated : ['gated'], { swap: false }))
    await sleep(200)
    const { totalCount, idleCount } = source.driver.master
    expect(totalCount - idleCount).to.equal(1)
    await gate.open()
    await first
    expect((await later).map(([{ mode }]) => mode)).to.deep.equal(Array(20).fill('plain'))
    expect([refreshes.length, await db.value('SELECT max(id) FROM gated')]).to.deep.equal([2, 4])
  })

  it('do not share with other options, or inside a transaction', async () => {
    await Promise.all([
      views.refresh(Gated),
      views.refresh(Gated, { concurrently: true }),
      source.transaction((manager) => pgViews(manager).refresh(Gated)),
    ])
    expect(refreshes).to.have.members(['gated plain', 'gated plain', 'gated concurrently'])
  })

  it('all get the error of their run, and the next run starts afresh', async () => {
    await db.rows('UPDATE item SET price = 0')
    await many(3, () => failure(views.refresh(Gated), 'BUILD_FAILED'))
    await db.rows('UPDATE item SET price = 1')
    expect(await views.refresh(Gated)).to.have.length(1)
  })

  it('may come from a listener of their own run', async () => {
    views.on('viewRefreshed', () => refreshes.length === 1 && views.refresh())
    await views.refresh()
    expect(refreshes).to.have.length(4)
  })

  it('are not held up for good by a run whose connection has fallen silent', async () => {
    const isFirst = (messages) =>
      messages.findIndex((sent) => sent.includes('START TRANSACTION')) === messages.length - 1
    const link = await openLink(db.url, (messages) => (isFirst(messages) ? 'stall' : 'pass'))
    const linked = (await instance(db, entities, { url: link.url })).views
    const lost = failure(linked.refresh(Gated), 'CONNECTION_FAILED')
    await until(() => isFirst(link.messages))
    expect(await linked.refresh(Gated)).to.have.length(1)
    await lost
  })

  it('with maxAge are skipped, but for the first', async () => {
    await older(db)
    const results = await many(3, () => views.refresh(Gated, { maxAge: 1000 }))
    expect(results.map(([{ mode }]) => mode)).to.deep.equal(['plain', 'skipped', 'skipped'])
  })

  it('count maxAge from the call, however long they wait for another host', async () => {
    const other = await instance(db, entities)
    await gate.close()
    const first = views.refresh(Gated)
    await gate.reached()
    const began = Number(
      await db.value(
        'SELECT extract(epoch FROM min(xact_start)) * 1000 FROM pg_stat_activity WHERE datname = current_database()',
      ),
    )
    const waiting = other.views.refresh(Gated, { maxAge: Date.now() - began + 300 })
    await sleep(600)
    await gate.open()
    await first
    expect((await waiting)[0].mode).to.equal('skipped')
  })
})
