import { expect } from 'chai'
import { migrate, RETYPE, steps } from '../../support/migrating'
import { deploy, handle, itemDatabase, matview, statuses, synced } from '../../support/views'

const SWAP = { swap: true }

describe('a rebuilt view means what the old one meant', () => {
  let db
  beforeEach(async () => (db = await itemDatabase()))
  const printed = (name) => db.value('SELECT pg_get_viewdef($1::regclass)', [name])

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
      const views = await synced(db, declare(''))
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
    await (await synced(db, declare(0))).refresh('a', SWAP)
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
      const views = await synced(db, entities)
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
})
