import { expect } from 'chai'
import { pgViews } from 'pgviews-typeorm'
import { createDatabase } from '../support/database'
import { refusal } from '../support/failure'
import { incremental } from '../support/incremental'
import { migrate, steps } from '../support/migrating'
import { deploy, handle, itemDatabase, matview, statuses, view } from '../support/views'

describe('a query means what it would to the driver and the server', () => {
  it('with any parameter', async () => {
    const db = await createDatabase()
    const parameters = [
      { id: 7, toPostgres: () => 'seven' },
      [{ toPostgres: () => 'a"b' }, undefined, { plain: 1 }],
      { toPostgres: () => null },
      new Date(Date.UTC(-43, 2, 15)),
      new Date(Date.UTC(12345, 0, 1)),
      new Uint16Array([1, 258]),
      [Buffer.from('ab')],
    ]
    const types = ['text', 'text[]', 'text', 'timestamptz', 'timestamptz', 'bytea', 'bytea[]']
    const query = `SELECT ${types.map((type, n) => `$${n + 1}::${type}::text AS p${n}`)}`
    await deploy(db, [view('given', () => ({ query, parameters }))])
    expect(await db.rows('TABLE given')).to.deep.equal(await db.rows(query, parameters))
  })

  const lastPrice = async (source) => {
    const [{ last }] = await source
      .createQueryBuilder()
      .select('max(price)', 'last')
      .from('item', 'item')
      .cache(60_000)
      .getRawMany()
    return `SELECT ${last} AS last`
  }

  it('when its sql function reads, which goes to the primary', async () => {
    const [db, replica] = [await itemDatabase('UPDATE item SET price = 99'), await itemDatabase()]
    const replication = { master: { url: db.url }, slaves: [{ url: replica.url }] }
    await deploy(db, [view('newest', lastPrice)], {}, { url: undefined, replication })
    expect(await db.column('TABLE newest')).to.deep.equal([99])
  })

  it("and past TypeORM's query cache, which it leaves as it is", async () => {
    const db = await itemDatabase()
    const source = await db.open({ entities: [view('newest', lastPrice)], cache: true, synchronize: true })
    const cached = await lastPrice(source)
    await db.rows('UPDATE item SET price = 99')
    await pgViews(source).sync()
    expect([await db.column('TABLE newest'), await lastPrice(source)]).to.deep.equal([[99], cached])
  })

  it('whose transactions each have a connection of their own', async () => {
    const db = await itemDatabase()
    const sql = async (source) => {
      const fails = source.transaction((manager) =>
        manager.query('SELECT pg_sleep(0.05), 1 / (random() * 0)::int'),
      )
      await Promise.allSettled([fails, source.query('DELETE FROM item')])
      return 'TABLE item'
    }
    await deploy(db, [view('items', sql)])
    expect(await db.column('TABLE items')).to.deep.equal([])
  })

  describe("on the caller's connection", () => {
    const reading = (work) => [view('items', async (source) => (await work(source), 'TABLE item'))]

    it('with a transaction of its own, while a migration has the table locked', async () => {
      const db = await itemDatabase()
      const entities = reading((source) => source.transaction((manager) => manager.query('TABLE item')))
      await deploy(db, entities)
      await migrate(db, entities, steps('ALTER TABLE item ALTER id TYPE bigint'))
      expect(await db.rows('TABLE items')).to.deep.equal(await db.rows('TABLE item'))
    })

    it("with a failure that it catches, which spares the caller's transaction", async () => {
      const db = await itemDatabase()
      const source = await db.open({
        entities: reading((given) => given.query('TABLE absent').catch(() => {})),
      })
      await source.transaction(async (manager) => {
        await manager.query('DELETE FROM item')
        await pgViews(manager).sync()
      })
      expect(await db.rows('TABLE items')).to.deep.equal([])
    })

    for (const [setting, value, write] of [
      ['search_path', 'tenant, public', 'SELECT'],
      ['search_path', 'tenant, public', 'UPDATE item SET id = id'],
      ['app.tenant', 'other', 'SELECT'],
    ]) {
      it(`with ${setting} set for ${write}, which does not reach the migration`, async () => {
        const db = await itemDatabase()
        const entities = reading((source) =>
          source.transaction(async (manager) => {
            await manager.query('SELECT set_config($1, $2, true)', [setting, value])
            await manager.query(write)
          }),
        )
        await deploy(db, entities)
        const noting = `CREATE TABLE seen AS SELECT current_setting('${setting}')`
        const retype = 'ALTER TABLE item ALTER id TYPE bigint'
        await migrate(db, entities, steps(`SET LOCAL ${setting} = public`, retype, 'TABLE items', noting))
        expect(await db.column('TABLE seen')).to.deep.equal(['public'])
      })
    }

    it('with a write, which stays', async () => {
      const db = await itemDatabase()
      const source = await db.open({ entities: reading((given) => given.query('DELETE FROM item')) })
      await source.transaction((manager) => pgViews(manager).sync())
      expect(await db.rows('TABLE item')).to.deep.equal([])
    })

    it('but not with a COMMIT, which would leave half of a migration', async () => {
      const db = await itemDatabase()
      const entities = reading((source) => source.query('SELECT 1; COMMIT'))
      await deploy(db, entities)
      const retype = steps('ALTER TABLE item ALTER id TYPE bigint')
      const { message } = await refusal(db, () => migrate(db, entities, retype), 'INVALID_DECLARATION')
      expect(message).to.contain('dataSource.transaction()')
    })

    for (const end of ['rollbackTransaction', 'release']) {
      it(`with a transaction that ends in ${end}(), and so writes nothing`, async () => {
        const db = await itemDatabase()
        const entities = reading(async (source) => {
          const runner = source.createQueryRunner()
          await runner.startTransaction()
          await runner.manager.transaction((manager) => manager.query('DELETE FROM item'))
          await runner[end]()
        })
        const runner = (await db.open({ entities })).createQueryRunner()
        await pgViews(runner.manager).sync()
        await runner.release()
        expect(await db.rows('TABLE items')).not.to.deep.equal([])
      })
    }
  })

  it('with a column whose name is cut to 63 bytes', async () => {
    const name = `${'x'.repeat(62)}ü_too_long`
    const db = await createDatabase(`CREATE TABLE invoice AS SELECT 1 AS "${name}"`)
    const options = { columns: [name], concurrentIndex: name, key: name }
    expect(await deploy(db, [incremental('listed', 'TABLE invoice', options)])).to.deep.equal({
      listed: 'CREATED',
    })
  })

  it('with 20,000 CTEs, each of which sees only the earlier ones', async () => {
    const db = await itemDatabase()
    const many = Array.from({ length: 20_000 }, (_, n) => `c${n} AS (SELECT 1)`)
    const entities = [
      view('top', `WITH first AS (TABLE base), base AS (SELECT 1), ${many} TABLE first`),
      view('base', 'TABLE item'),
    ]
    expect((await (await handle(db, entities)).status())[0].dependencies).to.deep.equal(['public.base'])
  })

  it('unless it was read in the wrong encoding, and would change a view', async () => {
    const db = await createDatabase()
    const misread = (sql) => Buffer.from(sql, 'latin1').toString()
    await deploy(db, [view('city', misread("SELECT 'Bern' AS name -- not Zürich"))])
    const garbled = [view('city', misread("SELECT 'Zürich' AS name"))]
    expect((await refusal(db, () => deploy(db, garbled), 'INVALID_SQL')).message).to.contain("U&'\\FFFD'")
    await deploy(db, [view('city', "SELECT U&'Z\\FFFDrich' AS name")])
    expect(await deploy(db, garbled)).to.deep.equal({ city: 'EXISTS' })
  })
})

describe('a sync and a plan agree', () => {
  async function expectAgreement(db, entities, expected) {
    const views = await handle(db, entities)
    expect([statuses(await views.plan()), statuses(await views.sync())]).to.deep.equal([expected, expected])
  }

  for (const value of [
    "'[now,)'::tstzrange",
    "'{epoch,now}'::timestamptz[]",
    "'now()'::timestamptz",
    '$$(now,infinity)$$::tsrange',
  ]) {
    it(`on ${value}`, async () => {
      const db = await createDatabase()
      await deploy(db, [view('coming', `SELECT ${value} AS span`)])
      await expectAgreement(db, [view('coming', `SELECT ${value} AS span`)], { coming: 'UPDATED' })
    })
  }

  it('after a release that could leave no fingerprints has added an index', async () => {
    const db = await itemDatabase()
    await deploy(db, [matview('stored', 'TABLE item')])
    await deploy(db, [
      matview('stored', 'TABLE item', { concurrentIndex: 'id' }),
      view('label', "SELECT 'today' AS day"),
    ])
    await expectAgreement(db, [matview('stored', 'TABLE item')], { stored: 'UPDATED', label: 'ORPHANED' })
  })
})
