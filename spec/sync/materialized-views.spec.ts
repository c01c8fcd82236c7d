import { expect } from 'chai'
import { Index } from 'typeorm'
import { debris, hasInPlaceTablespaces, indexesOf, oid, oids, serverVersion } from '../support/catalog'
import { refusal } from '../support/failure'
import { createGate, deploy, handle, itemDatabase, matview, statuses, view } from '../support/views'

describe('syncing materialized views', () => {
  let db
  beforeEach(async () => (db = await itemDatabase()))
  const populated = (name) => db.value('SELECT relispopulated FROM pg_class WHERE relname = $1', [name])

  it('keeps the OID and the stale rows, unless asked to rebuild', async () => {
    const entities = [matview('a', 'SELECT id FROM item')]
    await deploy(db, entities)
    await db.rows('DELETE FROM item WHERE id > 1')
    const before = await oid(db, 'a')
    expect(await deploy(db, entities)).to.deep.equal({ a: 'EXISTS' })
    expect([await oid(db, 'a'), await db.column('TABLE a')]).to.deep.equal([before, [1, 2, 3]])
    expect(await deploy(db, entities, { rebuild: true })).to.deep.equal({ a: 'UPDATED' })
    expect(await db.column('TABLE a')).to.deep.equal([1])
  })

  it('matches each kind of index, and changes one without a rebuild', async () => {
    const declare = (using) => {
      const View = matview('a', 'SELECT id, name, price, ARRAY[name] AS tags FROM item', {
        columns: ['id', 'name', 'price'],
        concurrentIndex: 'id, name',
        indexes: [
          { name: 'by_name', on: 'name', using },
          {
            name: 'some',
            on: 'lower(name) DESC -- why',
            where: "name::varchar IN ('a', 'b')",
            include: ['price'],
          },
          { name: 'tagged', on: 'tags', using: 'GIN' },
        ],
      })
      Index('dear', ['price', 'id'], { where: 'price > 10' })(View)
      return [View]
    }
    await deploy(db, declare('btree'))
    const before = await oids(db, 'a', 'tagged', '"some"')
    expect(await deploy(db, declare('hash'))).to.deep.equal({ a: 'UPDATED' })
    expect(await oids(db, 'a', 'tagged', '"some"')).to.deep.equal(before)
    const { some, ...rest } = await indexesOf(db, 'a')
    expect(some).to.contain('btree (lower(name) DESC) INCLUDE (price) WHERE')
    expect(Object.values(rest)).to.have.members([
      'UNIQUE btree (id, name)',
      'hash (name)',
      'gin (tags)',
      'btree (price, id) WHERE (price > 10)',
    ])
    expect(rest.by_name).to.equal('hash (name)')
    await (await handle(db, declare('hash'))).refresh('a', { swap: true })
    expect(await deploy(db, declare('hash'))).to.deep.equal({ a: 'EXISTS' })
  })

  it('drops its own index when it is no longer declared, and keeps a hand-made one', async () => {
    const declare = (...indexes) => [matview('a', 'TABLE item', { indexes })]
    await deploy(db, declare({ name: 'ours', on: 'id' }))
    await db.rows('CREATE INDEX theirs ON a (name)')
    expect(await deploy(db, declare({ name: 'renamed', on: 'ID' }, { on: 'name' }))).to.deep.equal({
      a: 'EXISTS',
    })
    await refusal(db, () => deploy(db, declare({ name: 'theirs', on: 'price' })), 'NAME_TAKEN')
    await refusal(db, () => deploy(db, declare({ name: 'item_pkey', on: 'price' })), 'NAME_TAKEN')
    expect(await deploy(db, declare())).to.deep.equal({ a: 'UPDATED' })
    expect(await indexesOf(db, 'a')).to.deep.equal({ theirs: 'btree (name)' })
  })

  it('lets indexes trade names, and move between views', async () => {
    const declare = (a, b) => [
      matview('a', 'TABLE item', { indexes: a }),
      matview('b', 'TABLE item', { indexes: b }),
    ]
    await deploy(
      db,
      declare(
        [
          { name: 'x', on: 'id' },
          { name: 'y', on: 'name' },
          { name: 'z', on: 'price' },
        ],
        [],
      ),
    )
    await deploy(
      db,
      declare(
        [
          { name: 'y', on: 'id' },
          { name: 'x', on: 'name' },
        ],
        [{ name: 'z', on: 'price' }],
      ),
    )
    expect(await indexesOf(db, 'a')).to.deep.equal({ y: 'btree (id)', x: 'btree (name)' })
    expect(await indexesOf(db, 'b')).to.deep.equal({ z: 'btree (price)' })
  })

  it('leaves a withData: false view empty, and those above it, until a refresh', async () => {
    const edition = (sql) => [
      matview('a', sql, { withData: false }),
      view('v', 'TABLE a'),
      matview('b', 'TABLE v'),
    ]
    const views = await handle(db, edition('SELECT id FROM item'))
    expect((await views.sync())[2].reason).to.contain('it is empty because public.v has no rows yet')
    expect(Object.values(statuses(await views.sync()))).to.deep.equal(['EXISTS', 'EXISTS', 'EXISTS'])
    await views.refresh()
    expect(await db.column('TABLE b')).to.deep.equal([1, 2, 3])
    await deploy(db, edition('SELECT id FROM item WHERE id = 1'))
    expect([await populated('a'), await populated('b')]).to.deep.equal([false, false])
  })

  it('fills empty views that are declared with data, in place', async () => {
    const entities = [
      matview('a', 'TABLE item'),
      matview('b', 'TABLE a'),
      matview('c', 'TABLE a', { withData: false }),
    ]
    await deploy(db, entities)
    await db.rows('REFRESH MATERIALIZED VIEW a WITH NO DATA; REFRESH MATERIALIZED VIEW b WITH NO DATA')
    const before = await oids(db, 'a', 'b')
    expect(await deploy(db, entities)).to.deep.equal({ a: 'UPDATED', b: 'UPDATED', c: 'EXISTS' })
    expect([
      await oids(db, 'a', 'b'),
      await db.column('SELECT id FROM b'),
      await populated('c'),
    ]).to.deep.equal([before, [1, 2, 3], false])
  })

  it('puts a view and an index in their tablespaces', async function () {
    if (!(await hasInPlaceTablespaces(db))) return this.skip()
    const client = await db.connect()
    await client.query('SET allow_in_place_tablespaces = on')
    await client.query(`CREATE TABLESPACE ${db.name} LOCATION ''`)
    const spaces = () =>
      db.column(
        "SELECT tablespace FROM pg_matviews UNION ALL SELECT tablespace FROM pg_indexes WHERE indexname = 'i'",
      )
    const declare = (tablespace) => [
      matview('a', 'TABLE item', {
        tablespace,
        indexes: [{ name: 'i', on: 'id', where: 'id > 0', tablespace }],
      }),
    ]
    await deploy(db, declare(undefined))
    expect(await deploy(db, declare(db.name))).to.deep.equal({ a: 'UPDATED' })
    expect(await deploy(db, declare(undefined), { rebuild: true })).to.deep.equal({ a: 'UPDATED' })
    expect(await spaces()).to.deep.equal([db.name, db.name])
    await deploy(db, declare('pg_default'))
    expect(await deploy(db, declare('pg_default'))).to.deep.equal({ a: 'EXISTS' })
    expect(await spaces()).to.deep.equal([null, null])
    await client.query(`DROP TABLESPACE ${db.name}`)
  })

  it('serves the old chain, without a wait, while the new one builds', async () => {
    const gate = await createGate(db)
    const edition = (factor) => [
      view('base', `SELECT id, price * ${factor} AS price FROM item`),
      view('middle', 'TABLE base'),
      matview('a', `SELECT id, price + ${factor} AS price FROM middle`, { concurrentIndex: 'id' }),
      view('v', 'TABLE a'),
      matview('b', 'SELECT sum(price)::int AS total FROM v WHERE gate()'),
      view('top', 'TABLE b'),
    ]
    await deploy(db, edition(1))
    const top = await oid(db, 'top')
    await gate.close()
    const sync = deploy(db, edition(2))
    await gate.reached()
    expect(
      await db.column('SET lock_timeout = 1; SELECT total FROM top, base, middle, a, v LIMIT 1'),
    ).to.deep.equal([63])
    await gate.open()
    expect(Object.values(await sync)).to.deep.equal(Array(6).fill('UPDATED'))
    expect([await db.column('TABLE top'), await oid(db, 'top'), await debris(db)]).to.deep.equal([
      [126],
      top,
      [],
    ])
    expect(await db.value("SELECT count(*)::int FROM pg_stats WHERE tablename = 'a'")).to.equal(2)
    expect(Object.values(await deploy(db, edition(2)))).to.deep.equal(Array(6).fill('EXISTS'))
  })

  it('fills a view that reads a changed one through a function after the swap, and says so', async () => {
    await db.rows(
      `CREATE FUNCTION total() RETURNS int LANGUAGE plpgsql AS 'BEGIN RETURN (SELECT sum(price) FROM public.a); END'`,
    )
    const edition = (filter) => [
      matview('c', 'TABLE b'),
      matview('b', 'SELECT total()', { dependencies: ['a'] }),
      matview('a', `SELECT * FROM item ${filter}`),
    ]
    await deploy(db, edition(''))
    expect(await db.column('TABLE c')).to.deep.equal([60])
    const results = await (await handle(db, edition('WHERE id = 1'))).sync()
    expect(results[1].reason).to.contain('through a function')
    expect(await db.column('TABLE c')).to.deep.equal([10])
  })

  it('leaves the old view serving when a build fails halfway', async () => {
    await deploy(db, [matview('a', 'SELECT id FROM item'), matview('b', 'SELECT id FROM a')])
    const broken = [matview('a', 'SELECT id - 1 AS id FROM item'), matview('b', 'SELECT 1 / id AS id FROM a')]
    expect(await refusal(db, () => deploy(db, broken), 'BUILD_FAILED')).to.include({ view: 'b' })
  })

  it('explains the restricted search path of a fill', async function () {
    // PostgreSQL restricts it from version 17.
    if ((await serverVersion(db)) < 17) return this.skip()
    await db.rows(
      `CREATE FUNCTION total() RETURNS int LANGUAGE plpgsql AS 'BEGIN RETURN (SELECT sum(price) FROM item); END'`,
    )
    const error = await refusal(db, () => deploy(db, [matview('a', 'SELECT total()')]), 'BUILD_FAILED')
    expect(error.message).to.contain('restricted search_path')
  })

  it('follows row types, and every way to name a source', async () => {
    const edition = (filter) => [
      matview('a', `SELECT id FROM item ${filter}`),
      view('whole', 'SELECT a AS item FROM a'),
      matview('typed', `SELECT (json_populate_record(NULL::a, '{"id": 9}')).id`),
      matview(
        'forms',
        'SELECT public.a.id FROM public.a UNION ALL TABLE a UNION ALL SELECT a.id FROM ONLY (a) UNION ALL SELECT a.id FROM a * JOIN a other USING (id)',
      ),
    ]
    await deploy(db, edition(''))
    await deploy(db, edition('WHERE id = 1'))
    expect(
      await db.column('TABLE forms UNION ALL TABLE typed UNION ALL SELECT (item).id FROM whole'),
    ).to.deep.equal([1, 1, 1, 1, 9, 1])
    expect(Object.values(await deploy(db, edition('WHERE id = 1')))).to.deep.equal(Array(4).fill('EXISTS'))
  })

  it('still owns its indexes after a migration has renamed it', async () => {
    const db = await itemDatabase()
    await deploy(db, [matview('former', 'TABLE item', { concurrentIndex: 'id' })])
    await db.rows('CREATE INDEX by_hand ON former (name); ALTER MATERIALIZED VIEW former RENAME TO renamed')
    expect(await deploy(db, [matview('renamed', 'TABLE item', { concurrentIndex: 'id' })])).to.deep.equal({
      renamed: 'EXISTS',
    })
    await deploy(db, [matview('renamed', 'SELECT name FROM item')])
    expect(await indexesOf(db, 'renamed')).to.have.keys('by_hand')
  })
})
