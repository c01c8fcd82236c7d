import { expect } from 'chai'
import { setTimeout as sleep } from 'node:timers/promises'
import { Entity, PrimaryColumn } from 'typeorm'
import { pgViews, PgViewsSubscriber } from 'pgviews-typeorm'
import { LOCKS } from '../support/catalog'
import { failure } from '../support/failure'
import { createGate, itemDatabase, matview, migrator, until } from '../support/views'

@Entity()
class Item {
  @PrimaryColumn('int') id
}

describe('destroy()', () => {
  const Copy = matview('copy', 'SELECT id FROM item WHERE gate()', {
    concurrentIndex: 'id',
    refreshOn: [Item],
  })
  const Follower = matview('follower', 'TABLE copy', { concurrentIndex: 'id', refreshOn: [Copy] })
  let db, gate, source, views
  beforeEach(async () => {
    db = await itemDatabase()
    gate = await createGate(db)
    source = await migrator(db, [Item, Copy, Follower], [])
    views = pgViews(source)
    await views.sync()
  })
  const newest = (name) => db.value(`SELECT max(id) FROM ${name}`)

  it('finishes what refreshOn owes, and takes on nothing for later writes', async () => {
    await gate.close()
    await source.manager.insert(Item, { id: 4 })
    await gate.reached()
    await source.manager.insert(Item, { id: 5 })
    let id = 5
    views.on('viewRefreshed', () => source.manager.insert(Item, { id: ++id }).catch(() => {}))
    const closing = source.destroy()
    await gate.open()
    await closing
    expect(await newest('follower')).to.be.within(5, 6)
  })

  it('does not wait for listeners, one of which may be its caller', async () => {
    const closed = new Promise((resolve) => {
      const close = () => {
        views.off('viewRefreshed', close).on('viewRefreshed', () => new Promise(() => {}))
        return source.destroy().then(resolve)
      }
      views.on('viewRefreshed', close)
    })
    await source.manager.insert(Item, { id: 4 })
    await closed
    expect(await newest('follower')).to.equal(4)
  })

  it('lets a running refresh commit, and tells later calls that it was closed', async () => {
    await db.rows('INSERT INTO item VALUES (4)')
    await gate.close()
    const running = views.refresh(Copy)
    await gate.reached()
    const [queued, closing] = [failure(views.refresh(Copy), 'INVALID_DATA_SOURCE'), source.destroy()]
    await sleep(100)
    await gate.open()
    await Promise.all([running, closing])
    expect([await newest('copy'), (await queued).message]).to.satisfy(
      ([id, message]) => id === 4 && message.includes('was closed'),
    )
  })

  it('ends a transaction that the application has left open, so that a refresh behind it can finish', async () => {
    const runner = source.createQueryRunner()
    await runner.startTransaction()
    await runner.query('TABLE follower')
    const waiting = views.refresh(Follower, { lockTimeout: 600_000 })
    await until(() => db.value(`SELECT true FROM ${LOCKS} WHERE NOT granted`))
    await source.destroy()
    expect(await waiting).to.have.length(1)
  })

  it('ends such a transaction for a refresh that refreshOn owes too', async () => {
    const runner = source.createQueryRunner()
    await runner.startTransaction()
    await pgViews(runner.manager).refresh(Copy)
    await source.manager.insert(Item, { id: 4 })
    await source.destroy()
    expect(await newest('follower')).to.equal(4)
  })

  it('frees a pool that the application holds, for a refresh that refreshOn owes', async () => {
    const small = await db.open({ entities: [Item, Copy], subscribers: [PgViewsSubscriber], poolSize: 1 })
    await small.createQueryRunner().manager.insert(Item, { id: 4 })
    await small.destroy()
    expect(await newest('copy')).to.equal(4)
  })

  it("ends a call that waits for another instance's refresh", async () => {
    const other = await migrator(db, [Item, Copy, Follower], [])
    await other.transaction(async (manager) => {
      await pgViews(manager).refresh(Follower)
      const waiting = failure(views.refresh(Follower), 'INVALID_DATA_SOURCE')
      await until(() => db.value(`SELECT true FROM ${LOCKS} WHERE NOT granted`))
      await source.destroy()
      await waiting
    })
  })

  it('leaves a data source that can be initialized again', async () => {
    await source.destroy()
    await source.initialize()
    await source.manager.insert(Item, { id: 4 })
    await views.idle()
    expect(await newest('follower')).to.equal(4)
  })
})
