import { expect } from 'chai'
import { PrimaryColumn, ViewColumn } from 'typeorm'
import { PgMaterializedView, pgViews } from 'pgviews-typeorm'
import { belongings, debris, oid } from '../support/catalog'
import { createDatabase } from '../support/database'
import { failure, refusal } from '../support/failure'
import { expectExact, incremental, order, parts, SHOP, SPEND, watch } from '../support/incremental'
import { configFile, createProject } from '../support/project'
import { deploy, handle, matview, statuses, view } from '../support/views'

describe('declaring an incremental view', () => {
  it("takes its key from key, else the class's key, else concurrentIndex", async () => {
    const db = await createDatabase(SHOP)
    const keyOf = async (options, Key = ViewColumn) => {
      class Keyed {}
      Key({ name: 'id', type: 'int' })(Keyed.prototype, 'number')
      ViewColumn({ name: 'name' })(Keyed.prototype, 'title')
      PgMaterializedView({ sql: 'SELECT * FROM customer', incremental: true, ...options })(Keyed)
      const views = await handle(db, [Keyed])
      await views.sync()
      return (await views.status())[0].incremental.key
    }
    expect(await keyOf({ incremental: { key: ['title', 'note'] } }, PrimaryColumn)).to.deep.equal([
      'name',
      'note',
    ])
    expect(await keyOf({ concurrentIndex: 'title' }, PrimaryColumn)).to.deep.equal(['id'])
    expect(await keyOf({ concurrentIndex: 'title' })).to.deep.equal(['name'])
    expect((await failure(keyOf({}), 'INVALID_DECLARATION')).message).to.contain('needs a key')
  })

  it('is refused with options that make no sense', async () => {
    const db = await createDatabase(SHOP)
    for (const [View, says] of [
      [view('v', SPEND, { incremental: true }), 'is for materialized views'],
      [incremental('v', undefined), 'views that a sync creates'],
      [matview('v', SPEND, { incremental: { keys: ['id'] } }), 'key'],
      [matview('v', SPEND, { incremental: ['id'] }), "{ key: ['id'] }"],
      [incremental('v', SPEND, { key: 'nam' }), '"name"'],
      [incremental('v', "SELECT '1'::json AS id"), 'json'],
    ])
      expect((await refusal(db, () => deploy(db, [View]))).message).to.contain(says)
  })

  it('is refused for what no trigger can see, by plan and by sync', async () => {
    const db = await createDatabase(`${SHOP}
      CREATE VIEW recent AS SELECT id FROM orders WHERE now() > '2020-01-01';
      CREATE MATERIALIZED VIEW stored AS TABLE orders; CREATE UNLOGGED TABLE scratch (id int);
      CREATE TABLE parent (id int); CREATE TABLE child () INHERITS (parent); CREATE SEQUENCE counter;
      CREATE FOREIGN DATA WRAPPER none; CREATE SERVER nowhere FOREIGN DATA WRAPPER none; CREATE FOREIGN TABLE remote (id int) SERVER nowhere;
      CREATE FUNCTION looked_up() RETURNS int STABLE LANGUAGE sql AS 'SELECT 1';
      CREATE FUNCTION untrue() RETURNS bigint IMMUTABLE LANGUAGE sql AS 'SELECT count(*) FROM orders';
      CREATE FUNCTION listed() RETURNS bigint IMMUTABLE RETURN (SELECT count(*) FROM (SELECT) one, orders);
      CREATE FUNCTION looped() RETURNS bigint IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN (SELECT count(*) FROM (SELECT) one, orders); END';
      CREATE FUNCTION since(at timestamptz DEFAULT now()) RETURNS timestamptz IMMUTABLE RETURN at;
      CREATE FUNCTION step(int, int) RETURNS int LANGUAGE sql AS 'SELECT 1'; CREATE AGGREGATE folded(int) (sfunc = step, stype = int)`)
    for (const [sql, names] of Object.entries({
      'SELECT id, current_timestamp FROM orders': 'the clock (CURRENT_TIMESTAMP)',
      'TABLE recent': 'the clock (now())',
      "SELECT id, age(timestamp '2020-01-01') FROM orders": 'the clock (age',
      "SELECT id, 'today'::text::date FROM orders": 'the clock',
      'SELECT id, current_user FROM orders': 'CURRENT_USER',
      "SELECT id, current_setting('app.tenant') FROM orders": 'current_setting',
      'SELECT id, random() FROM orders': 'random(), which is volatile',
      'SELECT looked_up() AS id': 'looked_up(), which is STABLE',
      'SELECT untrue() AS id': 'whose code reads orders',
      'SELECT listed() AS id': 'whose code reads orders',
      'SELECT looped() AS id': 'whose code reads orders',
      'SELECT since() AS id': 'the clock (now())',
      'SELECT folded(id) AS id FROM orders': 'step(integer,integer)',
      'SELECT id FROM stored': 'ordinary materialized view',
      'TABLE scratch': 'unlogged',
      'TABLE parent': 'inheritance',
      'TABLE child': 'inheritance',
      'TABLE remote': 'foreign table',
      'SELECT oid AS id FROM pg_class': 'system table',
      'SELECT last_value AS id FROM counter': 'not a table',
      'SELECT id, xmin::text AS version FROM orders': 'system column',
      'SELECT id FROM orders TABLESAMPLE system (50)': 'TABLESAMPLE',
    })) {
      const dataSource = await db.open({ entities: [incremental('v', sql)] })
      for (const verb of ['plan', 'sync']) {
        const { message } = await failure(pgViews(dataSource)[verb](), 'INVALID_DECLARATION')
        expect(message, sql).to.contain(names).and.to.contain('or remove incremental')
      }
      await dataSource.destroy()
    }
    expect(await parts(db)).to.deep.equal([])
  })

  it('accepts the harmless STABLE functions', async () => {
    const { after } =
      await watch(`SELECT customer_id AS id, concat(max(note), to_char(sum(total), '999')), json_agg(id ORDER BY id),
      age(timestamp '2020-01-01', timestamp '2019-01-01') FROM orders GROUP BY 1`)
    expect(await after(order(100))).to.equal('incremental')
  })
})

describe('syncing an incremental view', () => {
  let db
  beforeEach(async () => (db = await createDatabase(SHOP)))
  const modeAfter = async (entities, sql = order(Math.floor(100 + performance.now()))) => {
    await db.rows(sql)
    return (await (await handle(db, entities)).refresh('v'))[0].mode
  }

  it('plans without a trace, and then finds nothing to do by reading alone', async () => {
    const views = await handle(db, [incremental('v', SPEND)])
    const [planned] = await views.plan()
    expect(await parts(db)).to.deep.equal([])
    expect((await views.sync())[0].sql).to.deep.equal(planned.sql)
    const readOnly = { extra: { options: '-c default_transaction_read_only=on' } }
    expect(await deploy(db, [incremental('v', SPEND)], {}, readOnly)).to.deep.equal({ v: 'EXISTS' })
    expect(statuses(await views.plan())).to.deep.equal({ v: 'EXISTS' })
    expect((await views.status())[0]).to.deep.include({
      kind: 'materialized',
      populated: true,
      dependencies: ['public.customer', 'public.orders'],
    })
  })

  it('turns incremental and back with force, and keeps all that hangs on it', async () => {
    const ordinary = [matview('v', SPEND, { concurrentIndex: 'id' })]
    const declared = [incremental('v', SPEND, { concurrentIndex: 'id' })]
    await deploy(db, ordinary)
    await db.rows(`GRANT SELECT (id) ON v TO PUBLIC; COMMENT ON MATERIALIZED VIEW v IS 'spend'; COMMENT ON COLUMN v.id IS 'who';
      CREATE INDEX by_hand ON v (name); COMMENT ON INDEX by_hand IS 'mine'; ALTER TABLE v SET (fillfactor = 70), ALTER name SET STATISTICS 7;
      CREATE STATISTICS both_columns ON id, name FROM v; CREATE VIEW above AS TABLE v; CREATE MATERIALIZED VIEW copied AS TABLE v`)
    const before = await belongings(db, 'v')

    await refusal(db, () => deploy(db, declared), 'FORCE_REQUIRED')
    expect(await parts(db)).to.deep.equal([])
    expect(await deploy(db, declared, { force: true })).to.deep.equal({ v: 'FORCED' })
    expect(await db.column('SELECT format FROM pgviews_metadata')).to.deep.equal([2])
    expect(await deploy(db, declared, { rebuild: true })).to.deep.equal({ v: 'UPDATED' })
    expect(await modeAfter(declared)).to.equal('incremental')
    await expectExact(db, 'above', SPEND)

    await refusal(db, () => deploy(db, ordinary), 'FORCE_REQUIRED')
    expect(await deploy(db, ordinary, { force: true })).to.deep.equal({ v: 'FORCED' })
    expect(await belongings(db, 'v')).to.deep.equal(before)
    await expectExact(db, 'copied', SPEND)
    expect(await db.column('SELECT format FROM pgviews_metadata')).to.deep.equal([1])
    expect([await parts(db), await debris(db)]).to.deep.equal([[], []])
  })

  it('changes its query and that of a view beneath, with the triggers that each needs', async () => {
    const declare = (source, columns = 'id') => [
      view('source', source),
      incremental('v', `SELECT ${columns} FROM source`),
    ]
    const watched = () =>
      db.column("SELECT DISTINCT tgrelid::regclass::text FROM pg_trigger WHERE tgname ~ '^pgviews'")
    await deploy(db, declare('SELECT id, note FROM customer'))
    const onOrders = declare('SELECT id, note FROM orders')
    expect(await deploy(db, onOrders)).to.deep.equal({ source: 'UPDATED', v: 'UPDATED' })
    expect(await watched()).to.deep.equal(['orders'])
    expect([await modeAfter(onOrders), await modeAfter(onOrders)]).to.deep.equal(['full', 'incremental'])
    const wider = declare('SELECT id, note, total FROM orders', 'id, total')
    expect(await deploy(db, wider)).to.deep.equal({ source: 'UPDATED', v: 'UPDATED' })
    expect(await modeAfter(wider, 'UPDATE orders SET total = 0 WHERE id = 1')).to.equal('incremental')
    await expectExact(db, 'v', 'SELECT id, total FROM orders')
    await refusal(
      db,
      () => deploy(db, declare('SELECT id, note, random()::numeric AS total FROM orders', 'id, total')),
      'INVALID_DECLARATION',
    )
  })

  it('rebuilds an incremental view above one that changes, also if that is an orphan', async () => {
    const upper = incremental('upper', 'SELECT id, spent * 2 AS doubled FROM v')
    await deploy(db, [incremental('v', SPEND), upper])
    for (const [entities, query] of [
      [[upper], `${SPEND} HAVING c.id > 1`],
      [[], `${SPEND} HAVING c.id < 4`],
    ]) {
      await deploy(db, [incremental('v', query), ...entities])
      await db.rows('UPDATE orders SET total = total + 1')
      const results = await (await handle(db, [incremental('v', query), upper])).refresh()
      expect(results.map(({ mode }) => mode)).to.deep.equal(['incremental', 'incremental'])
      await expectExact(db, 'upper', `SELECT id, spent * 2 FROM (${query}) s`)
    }
    await deploy(db, [], { prune: true })
    expect(await parts(db)).to.deep.equal([])
  })

  it('adds, restores and drops an index without a rebuild', async () => {
    const declare = (indexes) => [incremental('v', SPEND, { indexes })]
    await deploy(db, declare([]))
    const before = await oid(db, 'v')
    for (const sql of ['SELECT', 'DROP INDEX by_name']) {
      await db.rows(sql)
      expect(await deploy(db, declare([{ name: 'by_name', on: 'name' }]))).to.deep.equal({ v: 'UPDATED' })
      expect(await oid(db, 'by_name')).not.to.equal(null)
    }
    await deploy(db, declare([]))
    expect([await oid(db, 'by_name'), await oid(db, 'v')]).to.deep.equal([null, before])
  })

  it('cannot be read with withData: false, until a refresh or a sync fills it', async () => {
    for (const fill of [(views) => views.refresh(), () => deploy(db, [incremental('v', SPEND)])]) {
      const views = await handle(db, [incremental('v', SPEND, { withData: false })])
      await views.sync()
      expect((await failure(db.rows('TABLE v'))).message).to.contain('has not been populated')
      expect(statuses(await views.sync())).to.deep.equal({ v: 'EXISTS' })
      await fill(views)
      expect(await modeAfter([incremental('v', SPEND)])).to.equal('incremental')
      await expectExact(db, 'v', SPEND)
      await views.clear()
    }
  })

  it('leaves no trigger when its build fails', async () => {
    await refusal(
      db,
      () => deploy(db, [incremental('v', 'SELECT 1 / (id - 1) AS id FROM orders')]),
      'BUILD_FAILED',
    )
    expect(await parts(db)).to.deep.equal([])
  })

  it('comes back after it was dropped by hand, with no second set of parts', async () => {
    await deploy(db, [incremental('v', SPEND)])
    const { length } = await parts(db)
    await db.rows(`DROP VIEW v; ${order(100)}`)
    expect(await deploy(db, [incremental('v', SPEND)])).to.deep.equal({ v: 'CREATED' })
    await expectExact(db, 'v', SPEND)
    expect(await parts(db)).to.have.length(length)
  })

  it('needs only one connection and a role that owns its schema and tables', async () => {
    const role = await db.createRole()
    await db.rows(`CREATE SCHEMA ${role} AUTHORIZATION ${role}; REVOKE ALL ON DATABASE ${db.name} FROM PUBLIC; GRANT CONNECT ON DATABASE ${db.name} TO ${role};
      GRANT SELECT ON customer, orders TO ${role}`)
    const views = await handle(db, [incremental('v', SPEND)], { url: db.urlFor(role), poolSize: 1 })
    expect((await refusal(db, () => views.sync(), 'PERMISSION_DENIED')).message).to.contain(
      'triggers on public.customer',
    )
    await db.rows(
      `ALTER TABLE customer OWNER TO ${role}; ALTER TABLE orders OWNER TO ${role}; ALTER TABLE orders ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY`,
    )
    expect((await refusal(db, () => views.sync(), 'INVALID_DECLARATION')).message).to.contain(
      'row-level security',
    )
    await db.rows('ALTER TABLE orders NO FORCE ROW LEVEL SECURITY')
    await views.sync()
    await db.rows(order(100))
    expect((await views.refresh())[0].mode).to.equal('incremental')
    await expectExact(db, `${role}.v`, SPEND)
  })

  it('gives its parts to its new owner', async () => {
    const role = await db.createRole()
    const declared = [incremental('v', SPEND)]
    await deploy(db, declared)
    await db.rows(`GRANT SELECT ON customer, orders TO ${role}; ALTER VIEW v OWNER TO ${role}`)
    expect(await deploy(db, declared)).to.deep.equal({ v: 'UPDATED' })
    expect([await modeAfter(declared), await modeAfter(declared)]).to.deep.equal(['full', 'incremental'])
    await expectExact(db, 'v', SPEND)
  })

  it('works under a publication of all tables', async () => {
    await db.rows('CREATE PUBLICATION everything FOR ALL TABLES')
    const { after, dataSource } = await watch(SPEND, { db })
    expect(dataSource.logger.text()).to.contain('pgviews_rows_v_').and.to.contain('pgviews_log_orders_')
    expect(await after('DELETE FROM orders WHERE id = 1')).to.equal('incremental')
  })

  it('works from the command line', async () => {
    const { cli } = createProject({
      'ormconfig.js': configFile(db.url, {
        v: { sql: SPEND, materialized: true, incremental: { key: 'id' } },
      }),
    })
    await cli('sync')
    await db.rows(order(100))
    expect((await cli('status')).stdout).to.match(/public\.v +incremental +ready, 1 pending/)
    expect((await cli('refresh')).stdout).to.match(/^incremental +public\.v +\d+ ms +1 key changed/)
    expect(JSON.parse((await cli('refresh', '--full', '--json')).stdout)[0]).to.include({
      mode: 'full',
      changedKeys: 0,
    })
    expect((await cli('check')).code).to.equal(0)
    expect((await cli('generate')).stdout).to.contain('no view without a class')
  })
})
