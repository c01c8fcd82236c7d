import { expect } from 'chai'
import { pgViews } from 'pgviews-typeorm'
import { debris, LOCKS, oid, oids } from '../support/catalog'
import { failure, refusal } from '../support/failure'
import {
  createGate,
  deploy,
  handle,
  itemDatabase,
  matview,
  startReaders,
  synced,
  until,
  view,
} from '../support/views'

const modes = (results) => results.map(({ name, mode }) => `${name} ${mode}`)

describe('refresh', () => {
  let db
  beforeEach(async () => (db = await itemDatabase()))
  const count = (name) => db.value(`SELECT count(*)::int FROM ${name}`)
  const chain = () => [
    matview('b', 'TABLE v', { concurrentIndex: 'id' }),
    view('v', 'TABLE a'),
    matview('a', 'SELECT id FROM item', { concurrentIndex: 'id' }),
    matview('unrelated', 'SELECT id FROM item'),
  ]

  for (const [mode, options] of [
    ['plain', {}],
    ['concurrently', { concurrently: true }],
    ['swap', { swap: true }],
  ]) {
    it(`goes through plain views, sources first, each once: ${mode}`, async () => {
      const views = await synced(db, chain())
      const told = []
      views.on('viewRefreshed', (result) => told.push(result))
      await db.rows('DELETE FROM item WHERE id = 1')
      const results = await views.refresh('a', { ...options, withDependents: true })
      expect(modes(results)).to.deep.equal([`a ${mode}`, `b ${mode}`])
      expect(told).to.deep.equal(results)
      await db.rows('DELETE FROM item WHERE id = 2')
      expect(modes(await views.refresh(['b', 'public.b'], { ...options, withSources: true }))).to.deep.equal([
        `a ${mode}`,
        `b ${mode}`,
      ])
      expect([await count('b'), await count('unrelated')]).to.deep.equal([1, 3])
    })

    it(`agrees with the outcome of the caller's transaction: ${mode}`, async () => {
      const dataSource = await db.open({ entities: chain() })
      await pgViews(dataSource).sync()
      const insert = (id, fails) =>
        dataSource.transaction(async (manager) => {
          await manager.query('INSERT INTO item (id) VALUES ($1)', [id])
          await pgViews(manager).refresh('a', { ...options, jobs: 4 })
          if (fails) throw new Error('undo')
        })
      await insert(4)
      await failure(insert(5, true))
      expect(await db.column('TABLE a ORDER BY 1')).to.deep.equal([1, 2, 3, 4])
    })

    it(`lets one of several hosts do the work under maxAge: ${mode}`, async () => {
      const hosts = [await synced(db, chain()), await handle(db, chain()), await handle(db, chain())]
      await db.rows("UPDATE pgviews_metadata SET refreshed_at = now() - interval '1 hour'")
      const results = await Promise.all(
        hosts.map((host) => host.refresh('b', { ...options, maxAge: 600_000 })),
      )
      expect(modes(results.flat())).to.have.members([`b ${mode}`, 'b skipped', 'b skipped'])
    })
  }

  it('takes all materialized views for undefined, and none for []', async () => {
    const views = await synced(db, chain())
    expect(modes(await views.refresh())).to.have.members(['a plain', 'unrelated plain', 'b plain'])
    expect(await views.refresh([])).to.deep.equal([])
    expect(modes(await views.refresh('v', { withSources: true }))).to.deep.equal(['a plain'])
  })

  it('swaps the deployed definition, with what is above it, and a shared dependent once', async () => {
    await db.rows('CREATE SEQUENCE builds')
    const declare = (sql) => [
      matview('a', sql),
      matview('b', 'SELECT id FROM item'),
      matview('c', "SELECT nextval('builds') FROM (SELECT count(*) FROM a, b) pairs"),
    ]
    await deploy(db, declare('SELECT id FROM item'))
    await db.rows('DELETE FROM item WHERE id = 1')
    const views = await handle(db, declare('SELECT 0 AS id'))
    expect(modes(await views.refresh(['a', 'b'], { swap: true }))).to.deep.equal([
      'a swap',
      'b swap',
      'c swap',
    ])
    expect([await db.column('TABLE a'), await db.column('TABLE c')]).to.deep.equal([[2, 3], ['2']])
    expect(Object.values(await deploy(db, declare('SELECT id FROM item')))).to.deep.equal([
      'EXISTS',
      'EXISTS',
      'EXISTS',
    ])
  })

  it('fills an empty view plainly, whatever its age, and says so', async () => {
    const views = await synced(db, [
      matview('a', 'TABLE item', { withData: false, concurrentIndex: 'id' }),
      matview('b', 'TABLE a'),
    ])
    await refusal(db, () => views.refresh('b', { swap: true }), 'BUILD_FAILED')
    expect(modes(await views.refresh('a', { concurrently: true, maxAge: 1e9 }))).to.deep.equal(['a plain'])
  })

  it('refreshes a view that it only maps', async () => {
    await db.rows('CREATE MATERIALIZED VIEW legacy AS TABLE item; DELETE FROM item')
    const views = await handle(db, [matview('legacy', undefined)])
    await views.refresh(undefined, { swap: true })
    expect(await count('legacy')).to.equal(0)
    expect(modes(await views.refresh(undefined, { maxAge: 600_000 }))).to.deep.equal(['legacy skipped'])
    expect(await deploy(db, [], { prune: true })).to.deep.equal({})
  })

  it('refuses what it cannot do before it does anything', async () => {
    const partial = matview('partial', 'TABLE item', {
      indexes: [{ on: 'id', unique: true, where: 'id > 0' }],
    })
    await deploy(db, [...chain(), partial])
    const views = await handle(db, [...chain(), partial, matview('absent', 'SELECT 1')])
    await refusal(db, () => views.refresh(['a', 'unrelated'], { concurrently: true }), 'NO_UNIQUE_INDEX')
    await refusal(db, () => views.refresh(partial, { concurrently: true }), 'NO_UNIQUE_INDEX')
    await refusal(db, () => views.refresh('a', { concurrently: true, swap: true }), 'INVALID_OPTION')
    await refusal(db, () => views.refresh('a', { jobs: 0 }), 'INVALID_OPTION')
    await refusal(db, () => views.refresh(['a', 'v']), 'NOT_MATERIALIZED')
    await refusal(db, () => views.refresh('absent'), 'UNKNOWN_VIEW')
    await refusal(db, () => views.refresh([undefined]), 'UNKNOWN_VIEW')
    expect((await failure(views.refresh('unrelatd'), 'UNKNOWN_VIEW')).message).to.contain(
      'Did you mean "unrelated"?',
    )
  })

  it('holds back only the views above one that fails', async () => {
    const views = await synced(db, [
      matview('a', 'SELECT 1 / price AS x FROM item'),
      matview('b', 'TABLE a'),
      matview('c', 'TABLE item'),
    ])
    const failed = []
    views.on('refreshFailed', ({ name, error }) => failed.push([name, error.view]))
    await db.rows('INSERT INTO item VALUES (4, NULL, 0)')
    await failure(views.refresh(), 'BUILD_FAILED')
    expect([failed, await count('c')]).to.deep.equal([
      [
        ['a', 'a'],
        ['b', 'a'],
      ],
      4,
    ])
  })

  for (const swap of [false, true]) {
    it(`runs independent views side by side, up to jobs${swap ? ', by swap' : ''}`, async () => {
      const gate = await createGate(db)
      const views = await synced(
        db,
        ['a', 'b', 'c'].map((name) => matview(name, 'SELECT gate()')),
      )
      await gate.close()
      const refresh = views.refresh(undefined, { jobs: 2, swap })
      await gate.reached(2)
      expect(await gate.waiting()).to.have.length(2)
      await gate.open()
      expect(await refresh).to.have.length(3)
    })
  }

  describe('under readers', () => {
    it('swaps a chain again and again with no error and no empty result', async () => {
      const views = await synced(db, [...chain(), view('top', 'TABLE b')])
      const readers = await startReaders(db, [
        'TABLE top',
        'TABLE a',
        'SELECT id FROM a JOIN top USING (id)',
        'BEGIN; TABLE b; SELECT pg_sleep(0.3); TABLE v; COMMIT; SELECT pg_sleep(0.1); TABLE a',
        'BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT pg_sleep(0.2); TABLE top; COMMIT',
      ])
      const seen = new Set()
      for (let round = 0; round < 12; round++) {
        await views.refresh('a', { swap: true })
        seen.add(await oid(db, 'b'))
      }
      expect(await readers.stop()).to.deep.equal({ errors: [], counts: [3] })
      expect([seen.size, await debris(db)]).to.deep.equal([12, []])
    })

    it('shows all rows to a snapshot from before the swap', async () => {
      const views = await synced(db, chain())
      const reader = await db.connect()
      await reader.query('BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1')
      await views.refresh('a', { swap: true })
      expect((await reader.query('TABLE b')).rowCount).to.equal(3)
    })

    it('backs off from a long transaction, lets other readers by, and keeps its build', async () => {
      await db.rows('CREATE SEQUENCE builds')
      const views = await synced(db, [matview('a', "SELECT nextval('builds')"), view('v', 'TABLE a')])
      const holder = await db.connect()
      await holder.query('BEGIN; TABLE a')
      const swap = views.refresh('a', { swap: true })
      for (let attempt = 0; attempt < 3; attempt++) {
        await until(() =>
          db.value(`SELECT true FROM ${LOCKS} WHERE NOT granted AND relation = 'a'::regclass`),
        )
        expect(await db.column('TABLE v')).to.deep.equal(['1'])
      }
      await holder.query('TABLE v; COMMIT')
      await swap
      expect(await db.column('TABLE v')).to.deep.equal(['2'])
    })

    it('names who is in the way, and changes nothing', async () => {
      const views = await synced(db, chain())
      const holder = await db.connect()
      await holder.query("SET application_name = 'nightly report'; BEGIN; SELECT 'hunter2' FROM b")
      for (const act of [
        () => views.refresh('a', { swap: true, lockTimeout: 200 }),
        () => views.refresh('b', { lockTimeout: 0 }),
        () => views.sync({ rebuild: true, lockTimeout: 200 }),
        () => views.clear(undefined, { lockTimeout: 200 }),
      ]) {
        const { message } = await refusal(db, act, 'LOCK_TIMEOUT')
        expect(message)
          .to.contain(`backend ${holder.processID}`)
          .and.contain('nightly report')
          .and.not.contain('hunter2')
      }
      const before = await oids(db, 'a', 'b')
      await holder.query('REFRESH MATERIALIZED VIEW a')
      for (const act of ['plan', 'status']) {
        expect((await failure(views[act]({ lockTimeout: 100 }), 'LOCK_TIMEOUT')).message).to.contain(
          `backend ${holder.processID}`,
        )
      }
      expect(await oids(db, 'a', 'b')).to.deep.equal(before)
    })
  })
})
