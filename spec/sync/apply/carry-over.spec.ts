import { expect } from 'chai'
import { belongings, oid, serverVersion } from '../../support/catalog'
import { refusal } from '../../support/failure'
import {
  createGate,
  deploy,
  handle,
  itemDatabase,
  matview,
  migration,
  migrator,
  view,
} from '../../support/views'

describe('nothing is lost', () => {
  let db
  beforeEach(async () => (db = await itemDatabase()))
  const optionsOf = async (name) => (await belongings(db, name)).options

  const declare = (columns = 'id, name, price') => [
    view('plain', `SELECT ${columns} FROM item`),
    matview('stored', 'SELECT id, name, price FROM plain', { concurrentIndex: 'id' }),
  ]
  const migrate = async (sql) => (await migrator(db, declare(), [migration(sql)])).runMigrations()

  for (const [how, rebuild] of Object.entries({
    'a forced sync': () => deploy(db, declare('name, id, price'), { force: true }),
    'a swap': async () => (await handle(db, declare())).refresh('stored', { swap: true }),
    'stepping aside': () => migrate('ALTER TABLE item ALTER price TYPE bigint'),
    "a migration's own CASCADE": () =>
      migrate([
        'ALTER TABLE item ADD cost int',
        'ALTER TABLE item DROP price CASCADE',
        'ALTER TABLE item RENAME cost TO price',
      ]),
  })) {
    it(`brings everything back after ${how}`, async () => {
      const [owner, lead, reader, analyst, stranger] = [
        await db.createRole(),
        await db.createRole(),
        await db.createRole(),
        await db.createRole(),
        await db.createRole(),
      ]
      await deploy(db, declare())
      await db.rows(`
        GRANT ALL ON item TO ${owner};
        ALTER VIEW plain OWNER TO ${owner}; ALTER MATERIALIZED VIEW stored OWNER TO ${owner};
        REVOKE TRUNCATE ON plain FROM ${owner};
        GRANT SELECT ON plain, stored TO ${lead} WITH GRANT OPTION; GRANT SELECT ON stored TO ${analyst};
        SET ROLE ${lead}; GRANT SELECT ON plain, stored TO ${reader}; RESET ROLE;
        GRANT UPDATE (name) ON plain TO PUBLIC;
        ALTER VIEW plain SET (security_barrier, check_option = local); ALTER VIEW plain ALTER name SET DEFAULT 'it''s new';
        CREATE FUNCTION swallow() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END';
        CREATE TRIGGER quiet BEFORE DELETE ON plain EXECUTE FUNCTION swallow();
        CREATE RULE echo AS ON UPDATE TO plain DO ALSO (SELECT 1; UPDATE item SET name = new.name WHERE id = old.id);
        CREATE INDEX by_hand ON stored (lower(name)) WHERE id > 0; CREATE INDEX ordered ON stored (name);
        ALTER MATERIALIZED VIEW stored SET (fillfactor = 70), CLUSTER ON ordered, ALTER name SET STATISTICS 5, ALTER name SET (n_distinct = 3);
        CREATE STATISTICS pairs ON id, name FROM stored;
        COMMENT ON VIEW plain IS 'p'; COMMENT ON COLUMN stored.name IS 'c'; COMMENT ON INDEX by_hand IS 'i';
        COMMENT ON TRIGGER quiet ON plain IS 't'; COMMENT ON RULE echo ON plain IS 'r'; COMMENT ON STATISTICS pairs IS 's';
        CREATE SCHEMA lab AUTHORIZATION ${analyst}; SET ROLE ${analyst};
        CREATE VIEW lab.study WITH (security_barrier) AS SELECT id, price FROM stored;
        CREATE RULE peek AS ON DELETE TO lab.study DO INSTEAD SELECT count(*) FROM stored;
        CREATE MATERIALIZED VIEW lab.summary AS SELECT count(*) FROM lab.study; GRANT SELECT ON lab.study TO ${reader};
        RESET ROLE;
        ALTER DEFAULT PRIVILEGES GRANT SELECT ON TABLES TO ${stranger}, PUBLIC;
        INSERT INTO item VALUES (4, 'rivet', 40)`)
      const all = async () => [
        await belongings(db, 'plain'),
        await belongings(db, 'stored'),
        await belongings(db, 'lab.study'),
        await belongings(db, 'lab.summary'),
      ]
      const [before, old] = [await all(), await oid(db, 'stored')]
      expect(before[0].comments.length + before[1].comments.length).to.equal(6)
      await rebuild()
      expect(await oid(db, 'stored')).to.not.equal(old)
      expect(await all()).to.deep.equal(before)
      expect(await db.column('TABLE lab.summary')).to.deep.equal(['4'])
    })
  }

  it('keeps an option that the class stops mentioning, and turns it off for false', async () => {
    const edition = (filter, options) =>
      deploy(db, [view('a', `SELECT * FROM item WHERE ${filter}`, options)])
    await edition('id > 0', { securityBarrier: true, checkOption: 'LOCAL' })
    await edition('id > 1', {})
    expect(await optionsOf('a')).to.deep.equal(['check_option=local', 'security_barrier=true'])
    await refusal(db, () => deploy(db, [matview('a', 'TABLE item')], { force: true }), 'WOULD_LOSE_OBJECT')
    expect(await edition('id > 1', { securityBarrier: false, checkOption: true })).to.deep.equal({
      a: 'UPDATED',
    })
    expect(await optionsOf('a')).to.deep.equal(['check_option=cascaded'])
    expect(await edition('id > 1', { securityBarrier: false, securityInvoker: false })).to.deep.equal({
      a: 'EXISTS',
    })
    expect(
      await deploy(db, [matview('a', 'TABLE item', { checkOption: false })], { force: true }),
    ).to.deep.equal({ a: 'FORCED' })
  })

  it('sets securityInvoker where the server has it', async () => {
    const sync = () => deploy(db, [view('a', 'TABLE item', { securityInvoker: true })])
    if ((await serverVersion(db)) < 15) return refusal(db, sync, 'INVALID_DECLARATION')
    await sync()
    expect(await optionsOf('a')).to.deep.equal(['security_invoker=true'])
  })

  it("fills as the view's owner, so that row-level security holds", async () => {
    const owner = await db.createRole()
    await deploy(db, [matview('a', 'SELECT id FROM item')])
    await db.rows(`GRANT SELECT ON item TO ${owner}; ALTER MATERIALIZED VIEW a OWNER TO ${owner};
      ALTER TABLE item ENABLE ROW LEVEL SECURITY; CREATE POLICY cheap ON item USING (price < 20)`)
    await deploy(db, [matview('a', 'SELECT id, name FROM item')])
    expect(await db.column('SELECT id FROM a')).to.deep.equal([1])
  })

  it('keeps a grant, an index and a view that are made during the build', async () => {
    const gate = await createGate(db)
    const views = await handle(db, [matview('a', 'SELECT id FROM item WHERE gate()')])
    await views.sync()
    await gate.close()
    const swap = views.refresh('a', { swap: true })
    await gate.reached()
    await db.rows('GRANT SELECT ON a TO PUBLIC; CREATE INDEX late ON a (id); CREATE VIEW above AS TABLE a')
    const before = await belongings(db, 'a')
    await gate.open()
    await swap
    expect([await belongings(db, 'a'), await db.column('TABLE above')]).to.deep.equal([before, [1, 2, 3]])
  })

  for (const [obstacle, said] of [
    ['CREATE VIEW analysis AS SELECT name FROM a', 'public.analysis'],
    ['CREATE INDEX by_name ON a (name)', 'the index by_name'],
    ['GRANT SELECT (name) ON a TO PUBLIC', 'its column "name" is gone'],
    ["COMMENT ON COLUMN a.name IS 'x'", 'the comment on COLUMN public.a.name'],
    [
      'CREATE FUNCTION last_name() RETURNS text RETURN (SELECT max(name) FROM a)',
      'function public.last_name()',
    ],
    ['CREATE TABLE archive (copies a[])', 'table public.archive'],
    ['CREATE POLICY known ON item USING (name IN (SELECT a.name FROM a))', 'policy known'],
  ]) {
    it(`stops before any build for ${obstacle}`, async () => {
      await deploy(db, [matview('a', 'SELECT id, name FROM item')])
      await db.rows(obstacle)
      const views = await handle(db, [matview('a', 'SELECT id FROM item, pg_sleep(600)')])
      for (const act of ['plan', 'sync']) {
        expect(
          (await refusal(db, () => views[act]({ force: true }), 'WOULD_LOSE_OBJECT')).message,
        ).to.contain(said)
      }
    })
  }

  it("stops at another role's view, and at a role that may not do what is asked", async () => {
    const [app, analyst] = [await db.createRole(), await db.createRole()]
    await db.rows(`ALTER SCHEMA public OWNER TO ${app}; ALTER TABLE item OWNER TO ${app}`)
    const asApp = { url: db.urlFor(app) }
    const entities = [matview('a', 'SELECT id, price FROM item'), view('b', 'SELECT 1 AS one')]
    await deploy(db, entities, {}, asApp)
    await db.rows(
      `CREATE VIEW analysis AS TABLE a; ALTER VIEW analysis OWNER TO ${analyst}; ALTER VIEW b OWNER TO ${analyst}`,
    )
    const views = await handle(db, entities, asApp)
    const dataSource = await migrator(
      db,
      entities,
      [migration('ALTER TABLE item ALTER price TYPE bigint')],
      asApp,
    )
    for (const act of [
      () => views.sync({ rebuild: true }),
      () => views.refresh('a', { swap: true }),
      () => dataSource.runMigrations(),
    ]) {
      expect((await refusal(db, act, 'WOULD_LOSE_OBJECT')).message)
        .to.contain('public.analysis')
        .and.contain(analyst)
    }
    await refusal(db, () => deploy(db, [view('b', 'SELECT 2 AS one')], {}, asApp), 'PERMISSION_DENIED')
    await refusal(
      db,
      async () => (await handle(db, entities, { url: db.urlFor(analyst) })).refresh('a'),
      'PERMISSION_DENIED',
    )
  })
})
