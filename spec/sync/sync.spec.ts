import { expect } from 'chai'
import { ViewColumn, ViewEntity, Index } from 'typeorm'
import { PgMaterializedView, pgViews } from 'pgviews-typeorm'
import { catalogState, columnsOf, indexesOf, oid, oids, viewNames } from '../support/catalog'
import { failure, refusal } from '../support/failure'
import { deploy, handle, itemDatabase, matview, recordingLogger, statuses, view } from '../support/views'

describe('sync', () => {
  let db
  beforeEach(async () => (db = await itemDatabase()))

  it('creates chained views in the order of their SQL', async () => {
    const views = await handle(db, [
      view('c', 'SELECT id FROM b'),
      view('b', 'TABLE a'),
      view('a', 'SELECT * FROM item'),
    ])
    const results = await views.sync()
    expect(results.map(({ name, status }) => `${name} ${status}`)).to.deep.equal([
      'a CREATED',
      'b CREATED',
      'c CREATED',
    ])
    expect(results[0]).to.include({ schema: 'public', hasChanged: true, reason: 'it was absent' })
    expect(results[0].view.name).to.equal('a')
    expect(await db.column('SELECT id FROM c')).to.deep.equal([1, 2, 3])
  })

  it('adds plain views to unchanged ones as the plan said, or none if a fill then fails', async () => {
    const old = [matview('stored', 'SELECT 10 / price AS share FROM item')]
    await deploy(db, old)
    await db.rows('REFRESH MATERIALIZED VIEW stored WITH NO DATA; UPDATE item SET price = 0')
    const logger = recordingLogger()
    const views = await handle(
      db,
      [...old, view('reports.a', 'TABLE stored', { securityBarrier: true }), view('b', 'TABLE reports.a')],
      { logger },
    )
    await refusal(db, () => views.sync(), 'BUILD_FAILED')
    await db.rows('UPDATE item SET price = 5')
    const planned = await views.plan()
    expect(await views.sync()).to.deep.equal(planned)
    expect(logger.queries).to.include.members(planned.flatMap(({ sql }) => sql))
    expect(await db.column('TABLE b')).to.deep.equal([2, 2, 2])
    expect(await db.value("SELECT reloptions FROM pg_class WHERE relname = 'a'")).to.deep.equal([
      'security_barrier=true',
    ])
  })

  it('updates five edited views at once, and then changes nothing', async () => {
    const edition = (limit) => [
      ...['a', 'b', 'c'].map((name) => view(name, `SELECT id FROM item WHERE price > ${limit}`)),
      view('d', `SELECT id FROM a WHERE id > ${limit / 10}`),
      matview('e', `SELECT id FROM item WHERE price > ${limit}`),
    ]
    await deploy(db, edition(0))
    expect(Object.values(await deploy(db, edition(20)))).to.deep.equal(Array(5).fill('UPDATED'))
    expect(await db.column('TABLE d UNION ALL TABLE e')).to.deep.equal([3, 3])
    const before = await catalogState(db)
    const again = await (await handle(db, edition(20))).sync()
    expect(again.map(({ status, sql }) => [status, sql])).to.deep.equal(Array(5).fill(['EXISTS', []]))
    expect(await catalogState(db)).to.deep.equal(before)
  })

  it('keeps every OID when only a filter changes', async () => {
    const above = () => [view('b', 'SELECT id FROM a'), matview('m', 'SELECT id FROM a')]
    await deploy(db, [view('a', 'SELECT id FROM item'), ...above()])
    const before = await oids(db, 'a', 'b', 'm')
    const results = await (
      await handle(db, [view('a', 'SELECT id FROM item WHERE id = 2'), ...above()])
    ).sync()
    expect(statuses(results)).to.deep.equal({ a: 'UPDATED', b: 'EXISTS', m: 'EXISTS' })
    expect(results[2].reason).to.contain('at the next refresh')
    expect(await oids(db, 'a', 'b', 'm')).to.deep.equal(before)
    expect(await db.column('TABLE b')).to.deep.equal([2])
  })

  it('needs force for a column in the middle, and tells the listeners', async () => {
    await deploy(db, [view('a', 'SELECT id, price FROM item'), view('b', 'SELECT price FROM a')])
    const views = await handle(db, [
      view('a', 'SELECT id, name, price FROM item'),
      view('b', 'SELECT price FROM a'),
      view('c', 'SELECT 1'),
    ])
    const told = []
    views.on('viewSynced', ({ name, status }) => told.push([name, status]))
    const error = await refusal(db, () => views.sync(), 'FORCE_REQUIRED')
    expect(error.message).to.contain('column "price" moved')
    expect(told).to.deep.equal([['a', 'FORCE_REQUIRED']])
    expect(statuses(await views.plan()).a).to.equal('FORCE_REQUIRED')
    expect(statuses(await views.sync({ force: true }))).to.deep.equal({
      a: 'FORCED',
      b: 'UPDATED',
      c: 'CREATED',
    })
    expect(await db.column('SELECT name FROM a UNION ALL SELECT price::text FROM b')).to.have.length(6)
  })

  it('passes a new table column through a chain of SELECT *', async () => {
    const chain = (columns) => [
      view('a', 'SELECT * FROM item'),
      view('b', 'SELECT * FROM a', { columns }),
      view('distinct_rows', 'SELECT count(*) FROM (SELECT DISTINCT * FROM b) rows'),
    ]
    await deploy(db, chain(['id']))
    await db.rows("ALTER TABLE item ADD colour text DEFAULT 'grey'")
    const entities = chain(['id', 'colour'])
    const dataSource = await db.open({ entities })
    expect(Object.values(statuses(await pgViews(dataSource).sync()))).to.deep.equal([
      'UPDATED',
      'UPDATED',
      'UPDATED',
    ])
    expect(await dataSource.manager.findOneBy(entities[1], { id: 1 })).to.include({ colour: 'grey' })
    expect(Object.values(await deploy(db, entities))).to.deep.equal(['EXISTS', 'EXISTS', 'EXISTS'])
  })

  it('ignores layout, case, comments, CRLF and a byte-order mark, but not a space in a string', async () => {
    await deploy(db, [matview('a', "SELECT id, 'a b' AS text FROM item")])
    const reformatted = "\uFEFF-- é\r\nselect\r\n\tID, /* x; */ 'a b' as TEXT\r\nfrom public.item ; ; -- end"
    expect(await deploy(db, [matview('a', reformatted)])).to.deep.equal({ a: 'EXISTS' })
    expect(await deploy(db, [matview('a', "SELECT id, 'a  b' AS text FROM item -- end")])).to.deep.equal({
      a: 'UPDATED',
    })
  })

  it('notices a change to nothing but the name of a column', async () => {
    const edition = (name) => [
      matview('a', `SELECT id AS ${name} FROM item`),
      matview('b', `SELECT 1 AS ${name} UNION SELECT 2`),
      matview('c', `SELECT * FROM (VALUES (1)) given(${name})`),
    ]
    await deploy(db, edition('one'))
    expect(await deploy(db, edition('other'))).to.deep.equal({ a: 'UPDATED', b: 'UPDATED', c: 'UPDATED' })
  })

  it('notices a switch to a same-named table in another schema', async () => {
    await db.rows('CREATE SCHEMA archive; CREATE TABLE archive.item (LIKE item)')
    await deploy(db, [view('a', 'SELECT id FROM item')])
    expect(await deploy(db, [view('a', 'SELECT id FROM archive.item')])).to.deep.equal({ a: 'UPDATED' })
    expect(await db.column('TABLE a')).to.deep.equal([])
  })

  it('undoes a hand edit, and recreates a view that was dropped by hand once', async () => {
    const entities = [view('a', 'SELECT id FROM item')]
    await deploy(db, entities)
    await db.rows('CREATE OR REPLACE VIEW a AS SELECT id FROM item WHERE false')
    expect(await deploy(db, entities)).to.deep.equal({ a: 'UPDATED' })
    await db.rows('DROP VIEW a')
    expect(await deploy(db, entities)).to.deep.equal({ a: 'CREATED' })
    expect(await deploy(db, entities)).to.deep.equal({ a: 'EXISTS' })
  })

  it('plans without running a query or leaving anything behind', async () => {
    const views = await handle(db, [
      matview('reports.slow', 'SELECT id FROM item, pg_sleep(600)', { concurrentIndex: 'id' }),
      matview('raises', 'SELECT 1 / 0 AS never FROM reports.slow'),
    ])
    const before = await catalogState(db)
    const results = await views.plan()
    expect(statuses(results)).to.deep.equal({ slow: 'CREATED', raises: 'CREATED' })
    expect(results[0].sql.join('\n')).to.contain('CREATE SCHEMA "reports"').and.contain('pg_sleep(600)')
    await views.status()
    expect(await catalogState(db)).to.deep.equal(before)
  })

  it('adopts what @ViewEntity or a migration made, with its data and indexes', async () => {
    const declare = (decorator) => {
      @decorator({
        name: 'totals',
        materialized: true,
        expression: "SELECT id, name FROM item WHERE name::varchar IN ('nail', 'bolt')",
      })
      class Totals {
        @Index({ unique: true }) @ViewColumn() id
      }
      return Totals
    }
    await db.open({ entities: [declare(ViewEntity)], synchronize: true })
    await db.rows('CREATE VIEW by_hand AS SELECT id FROM item; DELETE FROM item')
    const before = [await oids(db, 'totals', 'by_hand'), await indexesOf(db, 'totals')]

    const dataSource = await db.open({
      entities: [declare(PgMaterializedView), view('by_hand', 'select item.id from item')],
    })
    expect(statuses(await pgViews(dataSource).sync())).to.deep.equal({ totals: 'EXISTS', by_hand: 'EXISTS' })
    expect([await oids(db, 'totals', 'by_hand'), await indexesOf(db, 'totals')]).to.deep.equal(before)
    expect(await db.column('SELECT id FROM totals')).to.deep.equal([1, 2])
    expect((await dataSource.driver.createSchemaBuilder().log()).upQueries).to.deep.equal([])
  })

  it('finds no change where either side is the printed form of the other', async () => {
    const sql = "SELECT id FROM item WHERE name::varchar IN ('nail', 'bolt')"
    await db.rows(`CREATE VIEW original AS ${sql}`)
    const printed = await db.value("SELECT pg_get_viewdef('original')")
    await db.rows(`CREATE VIEW restored AS ${printed}`)
    expect(await db.value("SELECT pg_get_viewdef('restored')")).to.not.equal(printed)
    expect(await deploy(db, [view('original', printed), view('restored', sql)])).to.deep.equal({
      original: 'EXISTS',
      restored: 'EXISTS',
    })
  })

  it("leaves another data source's views alone", async () => {
    await deploy(db, [view('mine', 'SELECT 1')])
    const before = await oid(db, 'mine')
    expect(await deploy(db, [view('yours', 'SELECT 2')])).to.deep.equal({
      yours: 'CREATED',
      mine: 'ORPHANED',
    })
    expect(await oid(db, 'mine')).to.equal(before)
  })

  it('flips the kind in each direction under a dependent, with force', async () => {
    const edition = (materialized) => [
      view('a', 'SELECT id FROM item', { materialized }),
      view('b', 'TABLE a'),
    ]
    await deploy(db, edition(false))
    for (const materialized of [true, false]) {
      await refusal(db, () => deploy(db, edition(materialized)), 'FORCE_REQUIRED')
      expect(await deploy(db, edition(materialized), { force: true })).to.deep.equal({
        a: 'FORCED',
        b: 'UPDATED',
      })
      expect(await db.value("SELECT relkind FROM pg_class WHERE relname = 'a'")).to.equal(
        materialized ? 'm' : 'v',
      )
      expect(await db.column('TABLE b')).to.deep.equal([1, 2, 3])
    }
  })

  it('never takes the name of a table or a type, even with force', async () => {
    await db.rows("CREATE TYPE mood AS ENUM ('calm')")
    const error = await refusal(
      db,
      () => deploy(db, [view('item', 'SELECT 1'), view('mood', 'SELECT 1')], { force: true }),
      'NAME_TAKEN',
    )
    expect(error.message).to.contain('table public.item').and.contain('type public.mood')
  })

  it('only creates with update: false', async () => {
    await deploy(db, [view('a', 'SELECT id FROM item')])
    const edited = [view('a', 'SELECT name FROM nowhere'), view('b', 'TABLE a')]
    expect(await deploy(db, edited, { update: false })).to.deep.equal({ a: 'EXISTS', b: 'CREATED' })
    expect(await columnsOf(db, 'b')).to.deep.equal(['id integer'])
  })

  it('lets two views trade places', async () => {
    await deploy(db, [view('a', 'SELECT id FROM item'), view('b', 'SELECT id FROM a')])
    expect(await deploy(db, [view('a', 'SELECT id FROM b'), view('b', 'SELECT id FROM item')])).to.deep.equal(
      { b: 'UPDATED', a: 'UPDATED' },
    )
    expect(await db.column('TABLE a')).to.deep.equal([1, 2, 3])
  })

  it('orders through a hand-made view, and is not misled by a CTE or a type', async () => {
    await deploy(db, [view('a', 'SELECT id FROM item')])
    await db.rows('CREATE VIEW between_them AS TABLE a')
    const results = await deploy(
      db,
      [
        view('top', 'TABLE between_them'),
        view('date', 'WITH top AS (SELECT now()::date AS today) TABLE top'),
        view('a', 'SELECT id::bigint FROM item'),
      ],
      { force: true },
    )
    expect(results).to.deep.equal({ date: 'CREATED', a: 'FORCED', top: 'CREATED' })
    expect(await columnsOf(db, 'top')).to.deep.equal(['id bigint'])
  })

  it('warns of a view that it only maps, and never creates or drops one', async () => {
    const logger = recordingLogger()
    const views = await handle(db, [view('a', undefined), view('b', 'SELECT 1', { synchronize: false })], {
      logger,
    })
    expect(await views.sync()).to.deep.equal([])
    expect(logger.text()).to.contain('a (public.a) is not in the database').and.contain('b (public.b)')
    await db.rows('CREATE VIEW b AS SELECT 2')
    expect(await views.clear()).to.deep.equal([])
    await failure(views.clear('b'), 'INVALID_OPTION')
    expect(await viewNames(db)).to.deep.equal(['b'])
  })

  describe('listeners', () => {
    it('run after the commit, in order, and are awaited', async () => {
      const dataSource = db.dataSource({ entities: [view('b', 'TABLE a'), view('a', 'SELECT 1')] })
      const seen = []
      const removed = () => seen.push('removed')
      pgViews(dataSource)
        .on('viewSynced', async ({ name, update, force }) =>
          seen.push([name, update, force, await viewNames(db)]),
        )
        .on('viewSynced', removed)
        .off('viewSynced', removed)
        .on('allViewsSynced', (results) => seen.push(results.length))
      await dataSource.initialize()
      expect(pgViews(dataSource.manager)).to.equal(pgViews(dataSource))
      await pgViews(dataSource).sync()
      expect(seen).to.deep.equal([['a', true, false, ['a', 'b']], ['b', true, false, ['a', 'b']], 2])
    })

    it("wait for the caller's transaction, whose settings and fate the sync shares", async () => {
      const dataSource = await db.open({ entities: [view('a', 'SELECT 1')] })
      const seen = []
      pgViews(dataSource).on('viewSynced', ({ name }) => seen.push(name))
      const work = (outcome) =>
        dataSource.transaction(async (manager) => {
          await manager.query("SET LOCAL lock_timeout = '7s'")
          await pgViews(manager).sync()
          expect(await manager.query('SHOW lock_timeout')).to.deep.equal([{ lock_timeout: '7s' }])
          expect(seen).to.deep.equal([])
          if (outcome) throw outcome
        })
      expect((await failure(work(new Error('undo')))).message).to.equal('undo')
      expect([seen, await viewNames(db)]).to.deep.equal([[], []])
      await work()
      expect([seen, await viewNames(db)]).to.deep.equal([['a'], ['a']])
    })
  })
})
