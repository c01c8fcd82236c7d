import { expect } from 'chai'
import fs from 'node:fs'
import path from 'node:path'
import { belongings, debris, LOCKS } from '../spec/support/catalog'
import { buildRelease, projectOn } from '../spec/support/earlier-releases'
import { failure } from '../spec/support/failure'
import { hourly, instance } from '../spec/support/freshness'
import { expectExact, incremental, order, parts, SHOP, SPEND } from '../spec/support/incremental'
import { migrate, RETYPE, steps } from '../spec/support/migrating'
import { configFile, ROOT, start } from '../spec/support/project'
import { createGate, itemDatabase, matview, until } from '../spec/support/views'

/** The commits of the earlier releases. The first wrote format 1, and the second added format 2. */
const RELEASES = { first: 'bfedf66', second: '2b61b30' }

const roots = { this: ROOT }
let db, gate

const views = (filter = 'id > 0') => ({
  stored: {
    sql: `SELECT id, 60 / price AS share, price FROM item WHERE gate() AND ${filter}`,
    materialized: true,
    concurrentIndex: 'id',
  },
  top: { sql: 'SELECT id FROM stored' },
})

/** Runs the command line of one release on these declarations, and gives each view's status or mode. */
async function run(release, declared, ...args) {
  const root = roots[release]
  const folder = projectOn(root, { 'ormconfig.js': configFile(db.url, declared) })
  const { code, stdout, output } = await start(
    process.execPath,
    [path.join(root, 'dist/cli/main.js'), ...args, '--json'],
    { cwd: folder },
  ).done
  expect(code, output).to.equal(0)
  return JSON.parse(stdout).map(({ status, mode }) => status ?? mode)
}

/** Builds that release for the current suite, and adds the tests that hold beside every release. */
function beside(earlier) {
  before(() => void (roots[earlier] = buildRelease(RELEASES[earlier])))
  after(() => fs.rmSync(roots[earlier], { recursive: true }))
  beforeEach(async () => {
    db = await itemDatabase()
    gate = await createGate(db)
  })

  for (const [one, other] of [
    [earlier, 'this'],
    ['this', earlier],
  ]) {
    it(`works as the ${other} on what the ${one} has synced, and the other way round again`, async () => {
      expect(await run(one, views(), 'sync')).to.deep.equal(['CREATED', 'CREATED'])
      for (const release of [other, one, other])
        expect(await run(release, views(), 'sync')).to.deep.equal(['EXISTS', 'EXISTS'])
      expect(await run(other, views('id > 1'), 'sync')).to.deep.equal(['UPDATED', 'UPDATED'])
      expect(await run(other, views('id > 1'), 'refresh', '--swap')).to.deep.equal(['swap'])
      expect(await run(one, views(), 'sync')).to.deep.equal(['UPDATED', 'UPDATED'])
      expect(await db.column('TABLE top')).to.deep.equal([1, 2, 3])
    })

    for (const [running, waiting] of [
      ['sync --rebuild', 'sync'],
      ['refresh --swap', 'sync'],
      ['sync --rebuild', 'refresh'],
    ]) {
      it(`makes a ${waiting} of the ${other} wait for a ${running} of the ${one}`, async () => {
        await run(one, views(), 'sync')
        await gate.close()
        const first = run(one, views(), ...running.split(' '))
        await gate.reached()
        const second = run(other, views('id > 1'), waiting)
        // Only the first is at the gate; the second waits for a lock of the package's.
        await until(() =>
          db.value(`SELECT true FROM ${LOCKS} WHERE locktype = 'advisory' AND NOT granted AND objid <> 7`),
        )
        expect(await gate.waiting()).to.have.length(1)
        await gate.open()
        await Promise.all([first, second])
        expect(await db.column('TABLE top')).to.deep.equal(waiting === 'sync' ? [2, 3] : [1, 2, 3])
      })
    }
  }

  it(`lets the ${earlier} release's sync replace a stand-in, with all that was on it`, async () => {
    await run('this', views(), 'sync')
    await db.rows('CREATE INDEX by_hand ON stored (price); GRANT SELECT, INSERT ON stored TO PUBLIC')
    const { sql, ...options } = views().stored
    await failure(
      migrate(db, [matview('stored', sql, options)], steps(RETYPE, 'UPDATE item SET price = 0')),
      'BUILD_FAILED',
    )
    await db.rows('UPDATE item SET price = 6; REVOKE INSERT ON stored FROM PUBLIC')
    const before = await belongings(db, 'stored')
    expect(await run(earlier, views(), 'sync')).to.deep.equal(['UPDATED', 'UPDATED'])
    expect([await belongings(db, 'stored'), await db.column('SELECT share FROM stored')]).to.deep.equal([
      before,
      ['10', '10', '10'],
    ])
    await run('this', views(), 'refresh', '--swap')
    expect(await debris(db)).to.deep.equal([])
  })
}

describe('this release beside the first', () => {
  beside('first')

  it('stops the first release from undoing an incremental view', async () => {
    const stored = { sql: 'TABLE item', materialized: true }
    await run('first', { stored }, 'sync')
    expect(
      await run('this', { stored: { ...stored, incremental: { key: 'id' } } }, 'sync', '--force'),
    ).to.deep.equal(['FORCED'])
    expect((await failure(run('first', { stored }, 'sync', '--force'))).message).to.contain(
      'METADATA_TOO_NEW',
    )
    await run('this', { stored }, 'sync', '--force')
    expect(await run('first', { stored }, 'sync')).to.deep.equal(['EXISTS'])
  })
})

describe('this release beside the second', () => {
  beside('second')

  const spend = (sql = SPEND) => ({ v: { sql, materialized: true, incremental: { key: 'id' } } })
  /** The release takes a new order in by key. */
  async function expectByKey(release, id, sql = SPEND) {
    await db.rows(order(id))
    expect(await run(release, spend(sql), 'refresh'), release).to.deep.equal(['incremental'])
    await expectExact(db, 'v', sql)
  }
  beforeEach(() => db.rows(SHOP))

  for (const [one, other] of [
    ['second', 'this'],
    ['this', 'second'],
  ]) {
    it(`keeps, refreshes and changes as the ${other} an incremental view that the ${one} made`, async () => {
      expect(await run(one, spend(), 'sync')).to.deep.equal(['CREATED'])
      const made = await parts(db)
      for (const [position, release] of [other, one, other].entries()) {
        await expectByKey(release, 100 + position)
        expect(await run(release, spend(), 'sync')).to.deep.equal(['EXISTS'])
      }
      expect(await parts(db)).to.deep.equal(made)

      const edited = `${SPEND} HAVING count(o.id) > 0`
      expect(await run(other, spend(edited), 'sync')).to.deep.equal(['UPDATED'])
      expect(await run(one, spend(edited), 'sync')).to.deep.equal(['EXISTS'])
      await expectByKey(one, 200, edited)
      expect(await run(one, spend(edited), 'clear')).to.deep.equal(['DROPPED'])
      expect([await parts(db), await debris(db)]).to.deep.equal([[], []])
    })
  }

  it('takes turns with the second while changes are pending, also where the two analyse a query differently', async () => {
    await db.rows(`CREATE TABLE event (hits int, doc jsonb); CREATE INDEX ON event ((doc ->> 'user'));
      INSERT INTO event SELECT 0, jsonb_build_object('user', n) FROM generate_series(1, 5) n`)
    const queries = {
      spend: SPEND,
      inward: `SELECT o.customer_id AS id, count(*) FROM customer c LEFT JOIN orders o ON o.customer_id = c.id
        WHERE o.total > 0 GROUP BY 1`,
      by_field: "SELECT doc ->> 'user' AS id, sum(hits) FROM event GROUP BY 1",
    }
    const declared = Object.fromEntries(Object.entries(queries).map(([name, sql]) => [name, spend(sql).v]))
    let id = 100
    const write = () =>
      db.rows(
        `${order(++id, 1 + (id % 5))}; UPDATE event SET hits = ${id} WHERE doc ->> 'user' = '${1 + (id % 5)}'`,
      )
    for (const syncing of ['second', 'this', 'second', 'this']) {
      await write()
      await run(syncing, declared, 'sync')
      for (const release of ['this', 'second', 'this', syncing]) {
        await write()
        const modes = await run(release, declared, 'refresh')
        for (const [name, sql] of Object.entries(queries))
          await expectExact(db, name, sql, `${name}, synced by ${syncing} and refreshed by ${release}`)
        expect(modes).to.include('incremental')
      }
    }
    await write()
    expect(await run('this', declared, 'refresh')).to.deep.equal(Array(3).fill('incremental'))
  })

  it('lets the second refresh a view with a window whole, and then goes on by key', async () => {
    await db.rows(`ALTER TABLE orders ADD at timestamptz DEFAULT '2020-01-01'; CREATE INDEX ON orders (at)`)
    const sql = 'SELECT customer_id AS id, count(*) FROM orders WHERE at < now() GROUP BY 1'
    await run('this', spend(sql), 'sync')
    for (const [position, release] of ['second', 'this', 'second', 'this'].entries()) {
      // This order comes into the window after it was written.
      await db.rows(
        `${order(100 + position)}; UPDATE orders SET at = now() + interval '50 ms' WHERE id = ${100 + position}`,
      )
      expect(await run(release, spend(sql), 'refresh')).to.deep.equal(['full'])
      await expectExact(db, 'v', sql)
    }
    await expectByKey('this', 200, sql)
    expect(await run('second', spend(sql), 'clear')).to.deep.equal(['DROPPED'])
    expect(await parts(db)).to.deep.equal([])
  })

  it('keeps fresh what the second has made, and never takes its refresh for newer than it is', async () => {
    const low = { sql: 'TABLE item', materialized: true, concurrentIndex: 'id' }
    const top = { ...low, sql: 'TABLE low' }
    await run('second', { low, top }, 'sync')
    const entities = [matview('low', low.sql, low), hourly('top', top.sql)]
    const { views, refreshes, healthOf } = await instance(db, entities)
    expect(await healthOf('top')).to.include({ lagMs: null, overdue: true })
    await views.sync()
    await views.start()
    await until(() => refreshes.length === 2)
    await views.stop()

    const { lagMs } = await healthOf('top')
    expect(await run('second', { low, top }, 'refresh', 'top')).to.deep.equal(['plain'])
    expect(await run('second', { low, top }, 'sync')).to.deep.equal(['EXISTS', 'EXISTS'])
    const after = await healthOf('top')
    expect(after.lagMs).to.be.above(Math.max(lagMs, Date.now() - (await healthOf('low')).lastRefresh - 100))
  })

  it("lets the second refresh its incremental view by key after this release's migration", async () => {
    await run('second', spend(), 'sync')
    await migrate(db, [incremental('v', SPEND)], steps('ALTER TABLE orders ALTER total TYPE numeric(12, 2)'))
    expect(await run('second', spend(), 'sync')).to.deep.equal(['EXISTS'])
    await expectByKey('second', 100)
  })
})
