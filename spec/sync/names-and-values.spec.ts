import { expect } from 'chai'
import { Bits, pgViews } from 'pgviews-typeorm'
import { belongings, debris, indexesOf, viewNames } from '../support/catalog'
import { afterTest, createDatabase } from '../support/database'
import { failure } from '../support/failure'
import { deploy, handle, itemDatabase, ITEMS, matview, migration, migrator, view } from '../support/views'

const quote = (name) => `"${name.replaceAll('"', '""')}"`

describe('names and values', () => {
  it('inlines parameters intact, in any time zone', async () => {
    const db = await createDatabase()
    const date = new Date('2024-03-31T01:30:00.123Z')
    const list = ['a,b', 'c"d', 'e\\f', "g'h", null, 'NULL']
    const query = `SELECT $1 AS quote, $2 AS slash, $3 AS at, $4::text[] AS list, $5::int AS nothing, 5-$6 AS difference, $7 AS bits,
      '$1' AS dollar, 'http://x' AS url, $8::text AS cast, $9 AS bytes, $10::jsonb AS json, $11 AS big, 2 = ANY($12) AS listed, '\x01' AS control`
    const parameters = [
      "O'Brien",
      'a\\b$2',
      date,
      list,
      null,
      -3,
      Bits.from('0101'),
      true,
      Buffer.from([0, 255]),
      { a: "'" },
      2n ** 62n,
      [1, 2],
    ]
    const entities = [view('a', async () => ({ query, parameters }))]
    const inZone = (zone) => ({
      extra: { options: `-c timezone=${zone} -c standard_conforming_strings=${zone === 'UTC'}` },
    })
    expect(await deploy(db, entities, {}, inZone('Asia/Kathmandu'))).to.deep.equal({ a: 'CREATED' })
    expect(await deploy(db, entities, {}, inZone('UTC'))).to.deep.equal({ a: 'EXISTS' })
    expect(await db.rows('TABLE a')).to.deep.equal([
      {
        quote: "O'Brien",
        slash: 'a\\b$2',
        at: date,
        list,
        nothing: null,
        difference: 8,
        bits: '0101',
        dollar: '$1',
        url: 'http://x',
        cast: 'true',
        bytes: Buffer.from([0, 255]),
        json: { a: "'" },
        big: String(2n ** 62n),
        listed: true,
        control: '\x01',
      },
    ])
  })

  it("compares a date as a bound one does, whatever the process's time zone", async () => {
    const db = await createDatabase('CREATE TABLE visit (local timestamp, instant timestamptz)')
    const zone = process.env.TZ
    afterTest(() => (zone ? (process.env.TZ = zone) : delete process.env.TZ))
    process.env.TZ = 'America/St_Johns'
    const date = new Date('2024-07-01T01:30:00.123Z')
    await db.rows('INSERT INTO visit VALUES ($1, $2)', [date, date])
    await deploy(db, [
      view('a', () => ({ query: 'SELECT local = $1 AND instant = $1 FROM visit', parameters: [date] })),
    ])
    expect(await db.column('TABLE a')).to.deep.equal([true])
  })

  it('takes a query builder with parameters, from a function that queries on the only connection', async () => {
    const db = await itemDatabase()
    const sql = async (dataSource) => {
      const [{ least }] = await dataSource.query('SELECT min(price) AS least FROM item')
      return dataSource
        .createQueryBuilder()
        .select('i.id', 'id')
        .from('item', 'i')
        .where('i.price > :least AND i.name IN (:...names)', { least, names: ['nail', 'bolt'] })
    }
    await deploy(db, [view('a', sql)], {}, { poolSize: 1 })
    expect(await db.column('TABLE a')).to.deep.equal([2])
  })

  it('works with mixed case, non-ASCII text and quotes, through sync, swap and a migration', async () => {
    const [schema, base, top, column] = [`Té"n'ant`, `Ba"se\\ $1`, `Tøp'; --`, `Co"l'ü`]
    const db = await createDatabase(
      `CREATE TABLE ${quote(`T"'`)} (${quote(column)} int); INSERT INTO ${quote(`T"'`)} VALUES (1)`,
    )
    const [baseName, topName] = [base, top].map((name) => `${quote(schema)}.${quote(name)}`)
    const entities = [
      matview(base, `TABLE ${quote(`T"'`)}`, {
        schema,
        concurrentIndex: [column],
        indexes: [{ name: `I"x'`, on: `${quote(column)} DESC` }],
      }),
      matview(top, `SELECT ${baseName}.${quote(column)} FROM ${baseName}`, { schema }),
    ]
    await deploy(db, entities)
    await db.rows(
      `COMMENT ON COLUMN ${baseName}.${quote(column)} IS E'it''s \\\\'; GRANT SELECT (${quote(column)}) ON ${baseName} TO PUBLIC`,
    )
    const before = await belongings(db, baseName)
    const dataSource = await migrator(db, entities, [
      migration(`DO $$ BEGIN ALTER TABLE ${quote(`T"'`)} ALTER ${quote(column)} TYPE bigint; END $$`),
    ])
    await pgViews(dataSource).refresh(base, { swap: true })
    expect(Object.values(await deploy(db, entities))).to.deep.equal(['EXISTS', 'EXISTS'])
    await dataSource.runMigrations()
    expect(await belongings(db, baseName)).to.deep.equal(before)
    expect(await db.column(`TABLE ${topName}`)).to.deep.equal(['1'])
    expect((await pgViews(dataSource).status())[1].dependencies).to.deep.equal([`${schema}.${base}`])
  })

  it('swaps twice with 63-byte names that differ in the last byte', async () => {
    const db = await itemDatabase()
    const [one, two] = ['1', '2'].map((last) => 'é'.repeat(31) + last)
    const declare = (name) =>
      matview(name, 'TABLE item', {
        concurrentIndex: 'id',
        indexes: [{ name: 'ü'.repeat(31) + name.at(-1), on: 'name' }],
      })
    const views = await handle(db, [
      declare(one),
      declare(two),
      view('both', `TABLE ${one} UNION TABLE ${two}`),
    ])
    await views.sync()
    const before = [await indexesOf(db, one), await indexesOf(db, two)]
    await views.refresh(undefined, { swap: true })
    await views.sync({ rebuild: true })
    expect([await indexesOf(db, one), await indexesOf(db, two)]).to.deep.equal(before)
    expect(await debris(db)).to.deep.equal([])
  })

  it('serves a schema per tenant from one set of classes', async () => {
    const db = await itemDatabase()
    const entities = [matview('a', 'SELECT id FROM item', { concurrentIndex: 'id' }), view('b', 'TABLE a')]
    await db.rows('CREATE SCHEMA "One"; CREATE TABLE "One".item AS SELECT 7 AS id')
    for (const schema of ['One', 'two']) {
      const views = await handle(db, entities, { schema })
      await views.sync({ prune: true })
      await views.refresh(undefined, { swap: true })
    }
    expect(await db.column('TABLE "One".b')).to.deep.equal([7])
    expect(await db.column('TABLE two.b')).to.deep.equal([1, 2, 3])
    expect(
      await db.column(
        "SELECT relnamespace::regnamespace::text FROM pg_class WHERE relname = 'pgviews_metadata' ORDER BY 1",
      ),
    ).to.deep.equal(['"One"', 'two'])
  })

  it('needs only one connection and a role that owns its schema', async () => {
    const db = await createDatabase()
    const role = await db.createRole()
    await db.rows(`REVOKE ALL ON DATABASE ${db.name} FROM PUBLIC; GRANT CONNECT ON DATABASE ${db.name} TO ${role};
      REVOKE ALL ON SCHEMA public FROM PUBLIC; CREATE SCHEMA app AUTHORIZATION ${role}`)
    const options = { url: db.urlFor(role), poolSize: 1, extra: { options: '-c search_path=app' } }
    const edition = (filter) => [
      matview('a', `SELECT * FROM item ${filter}`, { concurrentIndex: 'id' }),
      view('b', 'TABLE a'),
      matview('c', 'TABLE b'),
    ]
    const migrations = [migration(ITEMS), migration('ALTER TABLE item ALTER price TYPE bigint')]
    await (await migrator(db, edition(''), migrations.slice(0, 1), options)).runMigrations()
    await (await migrator(db, edition(''), migrations, options)).runMigrations()
    const views = await handle(db, edition('WHERE id > 1'), options)
    await views.sync()
    await views.refresh(undefined, { swap: true, jobs: 2 })
    expect(await db.column('SELECT price FROM app.c')).to.deep.equal(['20', '30'])

    expect(
      (await failure(views.refresh('a', { concurrently: true }), 'PERMISSION_DENIED')).message,
    ).to.contain('swap')
    const error = await failure(
      deploy(db, [view('elsewhere.a', 'SELECT 1')], {}, options),
      'PERMISSION_DENIED',
    )
    expect(error.view).to.equal('elsewhere.a')
    expect(await viewNames(db)).to.deep.equal(['app.a', 'app.b', 'app.c'])
  })
})
