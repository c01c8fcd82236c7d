import { expect } from 'chai'
import { pgViews } from 'pgviews-typeorm'
import { columnsOf, serverVersion } from '../../support/catalog'
import { failure } from '../../support/failure'
import { RETYPE, steps } from '../../support/migrating'
import { createGate, deploy, itemDatabase, matview, migrator, until } from '../../support/views'

describe("the application's connections stay sound", () => {
  let db, gate
  const declare = (columns = 'id, price') => [matview('slow', `SELECT ${columns} FROM item WHERE gate()`)]
  beforeEach(async () => {
    db = await itemDatabase('CREATE TABLE tag (id int)')
    gate = await createGate(db)
    await deploy(db, declare())
    await gate.close()
  })
  const impatient = { poolSize: 1, extra: { query_timeout: 1500 } }
  const swallow = (runner) =>
    runner.query('ALTER TABLE item ALTER price TYPE bigint USING price + gate()::int').catch(() => {})

  for (const [what, work, migration] of [
    ['a refresh', (source) => pgViews(source).refresh()],
    ['a sync', (source) => pgViews(source).sync()],
    [
      "a sync in the caller's transaction",
      (source) =>
        source.transaction((manager) =>
          pgViews(manager)
            .sync()
            .catch(() => {}),
        ),
    ],
    ['the build after a migration', (source) => source.runMigrations(), steps(RETYPE)],
    ['a statement of a migration that ignores it', (source) => source.runMigrations(), steps(swallow)],
  ]) {
    it(`after the driver's query_timeout has ended ${what}`, async () => {
      const source = await migrator(db, declare('price, id'), migration ? [migration] : [], impatient)
      await failure(work(source))
      await gate.open()
      await source.query('INSERT INTO tag VALUES (1)')
      expect([await db.column('TABLE tag'), await db.column('SELECT id FROM slow')]).to.deep.equal([
        [1],
        [1, 2, 3],
      ])
      expect(await columnsOf(db, 'slow')).to.deep.equal(['id integer', 'price integer'])
    })
  }

  it('after transaction_timeout has ended one, which is CONNECTION_FAILED', async function () {
    if ((await serverVersion(db)) < 17) this.skip()
    const source = await db.open({ entities: declare(), extra: { options: '-c transaction_timeout=1000' } })
    expect((await failure(pgViews(source).refresh(), 'CONNECTION_FAILED')).cause.code).to.equal('25P04')
  })

  it("since a released manager never reaches another caller's transaction", async () => {
    await gate.open()
    const source = await db.open({ entities: declare(), poolSize: 1 })
    const released = await source.transaction(async (manager) => manager)
    await source.transaction(async (manager) => {
      for (const verb of ['refresh', 'refresh', 'sync', 'status'])
        await failure(pgViews(released)[verb](), 'INVALID_DATA_SOURCE')
      await manager.query('INSERT INTO tag VALUES (1)')
    })
    expect(await db.column('TABLE tag')).to.deep.equal([1])
  })

  it('nor does a call whose runner is released under it', async () => {
    const source = await db.open({ entities: declare(), poolSize: 1 })
    const runner = source.createQueryRunner()
    const refreshed = failure(pgViews(runner.manager).refresh(), 'CONNECTION_FAILED')
    await gate.reached()
    await runner.release()
    await gate.open()
    await refreshed
    await until(() => source.query('INSERT INTO tag VALUES (1) RETURNING id').catch(() => {}))
    expect(await db.column('TABLE tag')).to.deep.equal([1])
  })
})
