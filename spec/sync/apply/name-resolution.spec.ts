import { expect } from 'chai'
import { belongings, oid } from '../../support/catalog'
import { failure, refusal } from '../../support/failure'
import { migrate, RETYPE, steps } from '../../support/migrating'
import { deploy, handle, itemDatabase, matview, statuses, view } from '../../support/views'

const SWAP = { swap: true }

describe('a rebuilt view means what the old one meant', () => {
  let db
  beforeEach(async () => (db = await itemDatabase()))
  const printed = (name) => db.value('SELECT pg_get_viewdef($1::regclass)', [name])
  const synced = async (entities, options = {}) => {
    const views = await handle(db, entities, options)
    await views.sync()
    return views
  }

  for (const [setting, constant] of [
    ['extra_float_digits=0', "'52.520008'::real"],
    ['DateStyle=SQL,DMY -c TimeZone=Asia/Kolkata', "timestamptz '2024-01-02 00:00+05:30'"],
    ['IntervalStyle=sql_standard', "interval '-1 day +2 hours'"],
    ['array_nulls=off', "'{a,NULL}'::text[]"],
    ['standard_conforming_strings=off', "'a\\b'::text"],
  ]) {
    it(`keeps ${constant} under ${setting}`, async () => {
      const entities = [matview('a', 'SELECT id, price FROM item')]
      await deploy(db, entities)
      await db.rows(`CREATE VIEW above AS SELECT price, ${constant} AS constant FROM a`)
      const constants = () => db.column('SELECT constant::text FROM above')
      const [before, options] = [await constants(), { extra: { options: `-c ${setting}` } }]
      await (await synced(entities, options)).refresh('a', SWAP)
      await migrate(db, entities, steps(RETYPE), options)
      expect(await constants()).to.deep.equal(before)
    })
  }

  describe('where it joins by an operator that is off the search path', () => {
    const entities = [matview('a', 'SELECT id, price, email FROM item')]
    const onPath = { extra: { options: '-c search_path=public,extensions' } }
    beforeEach(async () => {
      await db.rows(`CREATE SCHEMA extensions; CREATE EXTENSION citext SCHEMA extensions; SET search_path = public, extensions;
        ALTER TABLE item ADD email citext DEFAULT 'Ann@example.org'; CREATE TABLE known AS SELECT 'ann@example.org'::citext AS email`)
      await deploy(db, entities)
      await db.rows(
        "CREATE VIEW mailing AS SELECT id, price FROM a JOIN known USING (email) WHERE NOT email = ''",
      )
    })

    for (const [how, rebuild] of Object.entries({
      'a swap': async (options) => (await handle(db, entities, options)).refresh('a', SWAP),
      'a migration': (options) => migrate(db, entities, steps(RETYPE), options),
    })) {
      it(`keeps that operator in ${how}, in a view, an index and a policy`, async () => {
        const reader = await db.createRole()
        await db.rows(`CREATE INDEX others ON a (id) WHERE email IS DISTINCT FROM 'ann@example.org';
          CREATE TABLE doc AS SELECT 1 AS id; ALTER TABLE doc ENABLE ROW LEVEL SECURITY; GRANT SELECT ON doc, a, known TO ${reader};
          CREATE POLICY unknown ON doc USING (id NOT IN (SELECT id FROM a JOIN known USING (email)))`)
        const before = await belongings(db, 'a')
        await rebuild({})
        const visible = (await (await db.connect(reader)).query('TABLE doc')).rows
        expect([
          await db.column('SELECT id FROM mailing ORDER BY 1'),
          visible,
          await belongings(db, 'a'),
        ]).to.deep.equal([[1, 2, 3], [], before])
      })

      it(`refuses ${how} under a path that would give a view that operator`, async () => {
        await db.rows(`RESET search_path; CREATE VIEW exact AS SELECT id, price FROM a JOIN known USING (email);
          CREATE TABLE migrations (id serial, timestamp bigint, name text)`)
        const error = await refusal(db, () => rebuild(onPath), 'WOULD_LOSE_OBJECT')
        expect(error.message).to.match(/public.exact.*operator extensions.=.*search_path/)
      })
    }
  })

  for (const query of [
    'SELECT low.id FROM low JOIN item ON item.id = low.id',
    'SELECT id, id AS low FROM low ORDER BY low',
    'SELECT id FROM low WHERE id IN (SELECT low.id FROM low())',
    'SELECT to_json(whole)::text AS id FROM (SELECT low.*::text FROM low) whole',
    'SELECT low.id, (SELECT max(low.id) FROM item JOIN item other USING (id) AS low) FROM low',
    'SELECT id, to_json(low)::text FROM public.low WHERE NOT EXISTS (SELECT FROM archive.low WHERE archive.low.id = public.low.id)',
    'SELECT public.low.id FROM public.low WHERE NOT EXISTS (SELECT FROM archive.low WHERE archive.low.id = public.low.id)',
    'SELECT low.id FROM low WHERE EXISTS (SELECT FROM item low WHERE low.price > 20 AND low.id = 3)',
    'SELECT low.id FROM archive.low WHERE low.id IN (SELECT low.id FROM low)',
    'SELECT low.id FROM low, LATERAL (SELECT low.id + 1 AS next) one, (SELECT max(low.id) FROM archive.low) two',
    'WITH low AS (SELECT low.id FROM low WHERE low.id > 1) SELECT low.id FROM low',
    'SELECT to_json(low.*)::text AS id FROM ONLY low UNION ALL SELECT low.id::text FROM low JOIN low other USING (id)',
  ]) {
    it(`prints and answers the same after a swap beneath ${query}`, async () => {
      await db.rows(`CREATE SCHEMA archive; CREATE TABLE archive.low AS SELECT 1 AS id;
        CREATE FUNCTION low() RETURNS TABLE (id int, other int) LANGUAGE sql AS 'SELECT 1, 2';
        CREATE MATERIALIZED VIEW low AS SELECT id FROM item; CREATE VIEW oracle AS ${query}`)
      const declare = (filter) => [matview('low', `SELECT id FROM item ${filter}`), matview('high', query)]
      const views = await synced(declare(''))
      const before = await printed('high')
      await views.refresh('low', SWAP)
      expect(await printed('high')).to.equal(before)
      await deploy(db, declare('WHERE id > 0'))
      expect([await printed('high'), await db.rows('TABLE high ORDER BY 1')]).to.deep.equal([
        before,
        await db.rows('TABLE oracle ORDER BY 1'),
      ])
      expect(statuses(await (await handle(db, declare('WHERE id > 0'))).plan())).to.deep.equal({
        low: 'EXISTS',
        high: 'EXISTS',
      })
    })
  }

  it('tells a source that gains a column from its namesake, and leaves no alias', async () => {
    await db.rows('CREATE SCHEMA archive; CREATE TABLE archive.low AS SELECT 1 AS id')
    for (const query of [
      'SELECT id FROM low WHERE id > 1',
      'SELECT id FROM public.low WHERE NOT EXISTS (SELECT FROM archive.low WHERE archive.low.id = public.low.id)',
    ]) {
      await deploy(db, [matview('low', 'SELECT id FROM item'), matview('high', query)])
      const before = await printed('high')
      await deploy(db, [matview('low', 'SELECT id, price FROM item'), matview('high', query)])
      expect([await printed('high'), await db.column('TABLE high ORDER BY 1')]).to.deep.equal([
        before,
        [2, 3],
      ])
    }
  })

  it('keeps the name of a column that is the whole row of a rebuilt view', async () => {
    const declare = (filter) => [
      matview('low', `SELECT id FROM item ${filter}`),
      matview('high', 'SELECT low FROM low'),
    ]
    await deploy(db, declare(''))
    await deploy(db, declare('WHERE id = 2'))
    expect(await db.column('SELECT (low).id FROM high')).to.deep.equal([2])
  })

  it('works on a table that is named like a later keyword', async () => {
    await db.rows('CREATE TABLE "system_user" AS SELECT 1 AS id')
    const declare = (least) => [
      matview('a', 'SELECT id FROM "system_user"'),
      matview('b', `SELECT id FROM "system_user" JOIN a USING (id) WHERE id > ${least}`),
    ]
    await (await synced(declare(0))).refresh('a', SWAP)
    expect(await deploy(db, declare(1))).to.deep.equal({ a: 'EXISTS', b: 'UPDATED' })
  })

  it('orders and rebuilds views that are named like built-in types', async () => {
    const declare = (factor) => [
      matview('a', "SELECT max(id), '1'::money AS fee FROM money"),
      matview('money', `SELECT id * ${factor} AS id FROM item`),
    ]
    await deploy(db, declare(1))
    await deploy(db, declare(10))
    expect(await db.value('SELECT max FROM a')).to.equal(30)
  })

  for (const size of [
    "pg_relation_size('stored')",
    'pg_table_size(\'public."stored"\'::regclass)',
    "pg_relation_size(regclass 'STORED')",
  ]) {
    it(`follows the view that ${size} names`, async () => {
      const sql = `SELECT 'stored' AS name, ${size} AS size`
      const entities = [matview('monitor', sql), matview('stored', 'SELECT id, price FROM item')]
      const views = await synced(entities)
      await db.rows(`CREATE VIEW by_hand AS ${sql}; INSERT INTO item SELECT generate_series(4, 2000)`)
      for (const rebuild of [
        () => views.refresh('stored', SWAP),
        () => migrate(db, entities, steps(RETYPE)),
      ]) {
        await rebuild()
        expect([await db.rows('TABLE monitor'), await db.rows('TABLE by_hand')]).to.deep.equal(
          Array(2).fill(await db.rows(sql)),
        )
      }
    })
  }

  it('keeps its tablespace and access method, and those of its indexes, under other defaults', async function () {
    // A tablespace inside the data folder needs no path that the server can reach.
    const allowed = await db.rows('SET allow_in_place_tablespaces = on').then(
      () => true,
      () => false,
    )
    if (!allowed) return this.skip()
    await db.rows('CREATE ACCESS METHOD other TYPE TABLE HANDLER heap_tableam_handler')
    await db.rows(`CREATE TABLESPACE ${db.name} LOCATION ''`)
    const entities = [matview('a', 'SELECT id FROM item', { concurrentIndex: 'id' })]
    await deploy(db, entities)
    const storage = () =>
      db.rows(
        "SELECT relname, relam, reltablespace FROM pg_class WHERE relname ~ '^a(_|$)' AND oid >= 16384 ORDER BY 1",
      )
    const before = await storage()
    const options = `-c default_tablespace=${db.name} -c default_table_access_method=other`
    await (await synced(entities, { extra: { options } })).refresh('a', SWAP)
    expect(await storage()).to.deep.equal(before)
    await db.rows(`DROP TABLESPACE ${db.name}`)
  })

  it("keeps its statistics, its row type's comment and grants, and its ties to extensions", async () => {
    const reader = await db.createRole()
    const views = await synced([
      matview('a', 'SELECT n AS id, n % 5 AS x, n % 5 AS y FROM generate_series(1, 40) n'),
    ])
    await db.rows(`CREATE STATISTICS pairs (dependencies) ON x, y FROM a; ALTER STATISTICS pairs SET STATISTICS 50;
      CREATE INDEX sums ON a ((x + y)); ALTER INDEX sums ALTER 1 SET STATISTICS 500; ANALYZE a;
      COMMENT ON TYPE a IS 'A row'; REVOKE USAGE ON TYPE a FROM PUBLIC; GRANT USAGE ON TYPE a TO ${reader} WITH GRANT OPTION;
      ALTER MATERIALIZED VIEW a DEPENDS ON EXTENSION plpgsql; ALTER INDEX sums DEPENDS ON EXTENSION plpgsql`)
    const state = async () => [
      await belongings(db, 'a'),
      await db.rows(`SELECT obj_description(oid, 'pg_type'), typacl::text,
        (SELECT attstattarget FROM pg_attribute WHERE attrelid = 'sums'::regclass),
        (SELECT stxstattarget FROM pg_statistic_ext), (SELECT dependencies::text FROM pg_stats_ext),
        (SELECT count(*) FROM pg_depend WHERE deptype = 'x') FROM pg_type WHERE oid = 'a'::regtype`),
    ]
    const [before, old] = [await state(), await oid(db, 'a')]
    expect(before[1][0]).to.include({ count: '2' }).and.not.include({ dependencies: null })
    await views.refresh('a', SWAP)
    expect([await state(), (await oid(db, 'a')) === old]).to.deep.equal([before, false])
  })

  describe('and is not filled from old rows of its dependencies', () => {
    const declare = (factor) => {
      const sales = matview('sales', `SELECT id, price * ${factor} AS price FROM item`)
      const dependencies = [sales]
      return [
        sales,
        matview('shares', 'SELECT id, 100 * price / grand_total() AS percent FROM sales', { dependencies }),
        matview('total', 'SELECT grand_total()', { dependencies }),
        matview('behind', 'SELECT sum(price) = max(grand_total) AS agrees FROM sales, by_hand', {
          dependencies,
        }),
        matview('report', 'SELECT sum(price) = max(grand_total) AS agrees FROM sales, total'),
        matview('plainly', 'SELECT id FROM sales', { dependencies }),
      ]
    }
    let views
    beforeEach(async () => {
      await db.rows(
        "CREATE FUNCTION grand_total() RETURNS numeric STABLE LANGUAGE plpgsql AS 'BEGIN RETURN (SELECT sum(price) FROM public.sales); END'",
      )
      await db.rows('CREATE VIEW by_hand AS SELECT grand_total()')
      views = await synced(declare(1))
      await db.rows("INSERT INTO item VALUES (4, 'rivet', 40)")
    })

    for (const [how, rebuild] of Object.entries({
      'a swap': () => views.refresh(undefined, SWAP),
      'a sync': () => deploy(db, declare(5)),
      'a migration': () =>
        migrate(db, declare(1), steps(RETYPE)).then(() => db.rows('REFRESH MATERIALIZED VIEW report')),
    })) {
      it(`in ${how}`, async () => {
        await rebuild()
        expect([
          await db.value('SELECT sum(percent)::int FROM shares'),
          await db.column('TABLE report UNION TABLE behind'),
        ]).to.deep.equal([100, [true]])
      })
    }

    it('while one that calls no function is still built aside', async () => {
      const results = await (await handle(db, declare(5))).plan()
      const late = results.filter(({ reason }) => reason.includes('after the swap')).map(({ name }) => name)
      expect(late).to.have.members(['shares', 'total', 'behind', 'report'])
    })
  })

  describe('or is refused', () => {
    const sum = (terms) => `SELECT id${' + 1'.repeat(terms)} AS id FROM base`
    const base = matview('base', 'SELECT 1 AS id')

    it('not for a depth within the limit', async () => {
      const views = await synced([base, matview('deep', sum(1200))])
      await views.refresh('base', SWAP)
      expect([statuses(await views.plan()).deep, await db.column('TABLE deep')]).to.deep.equal([
        'EXISTS',
        [1201],
      ])
    })

    for (const [what, sql, limit] of [
      ['a depth that the parser still reads', sum(3100), '3000 levels'],
      ['a depth that overflows the parser', sum(100_000), '3000 levels'],
      ['nested calls', `SELECT ${'abs('.repeat(20_000)}1${')'.repeat(20_000)}`, '3000 levels'],
      ['a length', `SELECT '${'x'.repeat(2_000_000)}'`, '2,000,000 characters'],
    ]) {
      it(`for ${what} past the limit, which it names`, async () => {
        const error = await refusal(db, () => deploy(db, [base, view('large', sql)]), 'INVALID_SQL')
        expect(error.message).to.contain(limit)
        expect(await deploy(db, [base])).to.deep.equal({ base: 'CREATED' })
      })
    }

    it("with the process's own fault, where the connection is not to blame", async () => {
      const fault = new Error('the log is full')
      const logger = {
        logQuery: (sql) => {
          if (sql.startsWith('CREATE')) throw fault
        },
      }
      expect(await failure(deploy(db, [base], {}, { logger }))).to.equal(fault)
    })
  })
})
