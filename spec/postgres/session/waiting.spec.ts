import { expect } from 'chai'
import { pgViews } from 'pgviews-typeorm'
import { LOCKS, oid } from '../../support/catalog'
import { failure } from '../../support/failure'
import { openLink } from '../../support/link'
import { migrate, steps } from '../../support/migrating'
import { useOwnServer } from '../../support/server'
import { createGate, deploy, handle, itemDatabase, matview, until, view } from '../../support/views'

describe('nobody waits longer than they must', () => {
  for (const [what, slow] of Object.entries({
    refresh: (views) => views.refresh('stored', { swap: true }),
    sync: (views) => views.sync({ rebuild: true }),
  })) {
    it(`not tenants in other schemas, for one tenant's long ${what}`, async () => {
      const db = await itemDatabase(
        'CREATE SCHEMA two; CREATE TABLE two.part (size int); CREATE VIEW shared AS SELECT 1',
      )
      const gate = await createGate(db)
      const shared = view('public.shared', undefined)
      const one = await handle(db, [shared, matview('stored', 'SELECT gate()')], { schema: 'one' })
      await one.sync()
      await gate.close()
      const running = slow(one)
      await gate.reached()

      const [entities, options] = [[shared, matview('stored', 'SELECT size FROM part')], { schema: 'two' }]
      expect(await deploy(db, entities, {}, options)).to.deep.equal({ stored: 'CREATED' })
      await (await handle(db, entities, options)).refresh()
      await migrate(db, entities, steps('ALTER TABLE two.part ALTER size TYPE bigint'), options)
      expect(await gate.waiting()).to.have.length(1)
      await gate.open()
      await running
    })
  }

  for (const mode of [{ swap: true }, {}]) {
    it(`not readers, for a client that stalls in a ${mode.swap ? 'swap' : 'plain refresh'}`, async () => {
      const db = await itemDatabase()
      const entities = [matview('stored', 'SELECT id FROM item')]
      await deploy(db, entities)
      const old = await oid(db, 'stored')
      const isLocked = () =>
        db.value(
          `SELECT true FROM ${LOCKS} WHERE relation = $1 AND mode = 'AccessExclusiveLock' AND granted`,
          [old],
        )
      const { url } = await openLink(db.url, async () => ((await isLocked()) ? 'stall' : 'pass'))
      const refreshed = failure(
        (await handle(db, entities, { url })).refresh('stored', mode),
        'CONNECTION_FAILED',
      )
      await until(isLocked)
      expect([await db.column('TABLE stored'), await oid(db, 'stored')]).to.deep.equal([[1, 2, 3], old])
      await refreshed
    })
  }

  it('not readers, while a swap plans its last check, which leaves no prepared statement behind', async () => {
    const db = await itemDatabase()
    const dataSource = await db.open({ entities: [matview('stored', 'SELECT id FROM item')], poolSize: 1 })
    const views = pgViews(dataSource)
    await views.sync()
    await views.refresh('stored', { swap: true })
    await (await db.connect()).query('BEGIN; TABLE stored')
    await failure(views.refresh('stored', { swap: true, lockTimeout: 100 }), 'LOCK_TIMEOUT')
    expect(await dataSource.query('SELECT name FROM pg_prepared_statements')).to.deep.equal([])
  })

  it('not a swap, for autovacuum', async () => {
    await useOwnServer({ autovacuum_naptime: 1 })
    const db = await itemDatabase()
    const views = await handle(db, [matview('stored', 'SELECT id, md5(id::text) FROM item')])
    await views.sync()
    // These settings stand in for a large view: its vacuum lasts for minutes.
    const writer = await db.connect()
    await writer.query(`ALTER MATERIALIZED VIEW stored SET (autovacuum_vacuum_cost_delay = 100, autovacuum_vacuum_cost_limit = 1);
      INSERT INTO item SELECT generate_series(4, 100000); REFRESH MATERIALIZED VIEW stored`)
    await writer.end()
    await until(() => db.value("SELECT pid FROM pg_stat_activity WHERE query LIKE 'autovacuum:%stored'"))
    const old = await oid(db, 'stored')
    await views.refresh('stored', { swap: true, lockTimeout: 30_000 })
    expect(await oid(db, 'stored')).to.not.equal(old)
  })
})
