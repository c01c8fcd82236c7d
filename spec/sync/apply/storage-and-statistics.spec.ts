import { expect } from 'chai'
import { belongings, hasInPlaceTablespaces, oid } from '../../support/catalog'
import { deploy, itemDatabase, matview, synced } from '../../support/views'

const SWAP = { swap: true }

describe('a rebuilt view means what the old one meant', () => {
  let db
  beforeEach(async () => (db = await itemDatabase()))

  it('keeps its tablespace and access method, and those of its indexes, under other defaults', async function () {
    if (!(await hasInPlaceTablespaces(db))) return this.skip()
    await db.rows('SET allow_in_place_tablespaces = on')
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
    await (await synced(db, entities, { extra: { options } })).refresh('a', SWAP)
    expect(await storage()).to.deep.equal(before)
    await db.rows(`DROP TABLESPACE ${db.name}`)
  })

  it("keeps its statistics, its row type's comment and grants, and its ties to extensions", async () => {
    const reader = await db.createRole()
    const views = await synced(db, [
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
})
