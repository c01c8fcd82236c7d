import { expect } from 'chai'
import { pgViews } from 'pgviews-typeorm'
import { debris, oid } from '../support/catalog'
import { createDatabase } from '../support/database'
import { failure, refusal } from '../support/failure'
import { expectExact, incremental, order, parts, SHOP, SPEND } from '../support/incremental'
import { isPublic, migrate, MODES, steps, withoutWaiting } from '../support/migrating'
import { createGate, deploy, migration, view } from '../support/views'

const RETYPE = 'ALTER TABLE orders ALTER customer_id TYPE bigint, ALTER total TYPE int'

describe('a migration under an incremental view', () => {
  let db
  beforeEach(async () => (db = await createDatabase(SHOP)))

  async function deployed(entities) {
    await deploy(db, entities)
    await db.rows('GRANT SELECT ON v TO PUBLIC; CREATE VIEW above AS SELECT id FROM v')
    return entities
  }

  /** It is exact, goes by key, has kept its grant, and leaves nothing behind. */
  async function expectWhole(dataSource, query = SPEND) {
    const views = pgViews(dataSource)
    await views.refresh()
    await db.rows('INSERT INTO orders VALUES (999, 2)')
    expect([...new Set((await views.refresh()).map(({ mode }) => mode))]).to.deep.equal(['incremental'])
    await expectExact(db, 'v', query)
    await expectExact(db, 'above', `SELECT id FROM (${query}) q`)
    expect(await isPublic(db, 'v')).to.equal(true)
    await db.rows('DROP VIEW above')
    await views.clear()
    expect([await parts(db), await debris(db)]).to.deep.equal([[], []])
  }

  for (const transaction of MODES) {
    it(`retypes its columns, in the mode ${transaction}`, async () => {
      const entities = await deployed([
        incremental('v', SPEND),
        incremental('upper', 'SELECT id, spent FROM v'),
      ])
      const history = [steps(RETYPE, order(100)), steps('ALTER TABLE customer ALTER name TYPE varchar(9)')]
      const dataSource = await migrate(db, entities, history, { transaction, own: { force: false } })
      await expectExact(db, 'upper', `SELECT id, spent FROM (${SPEND}) q`)
      await expectWhole(dataSource)
    })
  }

  for (const transaction of MODES) {
    it(`may call it a view or a materialized view, in the mode ${transaction}`, async () => {
      db = await createDatabase()
      const history = [
        steps(SHOP, 'GRANT SELECT ON v TO PUBLIC', "COMMENT ON VIEW v IS 'first'"),
        steps('CREATE INDEX by_name ON v (name)', 'REFRESH MATERIALIZED VIEW v'),
        steps(RETYPE, "COMMENT ON VIEW v IS 'second'", 'CREATE VIEW above AS SELECT id FROM v'),
      ]
      const dataSource = await migrate(db, [incremental('v', SPEND)], history, { transaction })
      expect(await db.value("SELECT obj_description('v'::regclass)")).to.equal('second')
      expect(await oid(db, 'by_name')).not.to.equal(null)
      await expectWhole(dataSource)
    })
  }

  it('may give it to another owner, and read it then', async () => {
    const [entities, role] = [await deployed([incremental('v', SPEND)]), await db.createRole()]
    await db.rows(`GRANT SELECT ON customer, orders TO ${role}`)
    await expectWhole(await migrate(db, entities, steps(`ALTER VIEW v OWNER TO ${role}`, 'TABLE v')))
  })

  it('leaves a stand-in if the build fails, which a refresh makes incremental again', async () => {
    const query = 'SELECT id, 60 / total AS share FROM orders'
    const entities = await deployed([incremental('v', query)])
    await failure(
      migrate(db, entities, steps(RETYPE, 'UPDATE orders SET total = 0 WHERE id = 1')),
      'BUILD_FAILED',
    )
    await db.rows('DELETE FROM orders WHERE id = 1')
    await expectWhole(await db.open({ entities }), query)
  })

  it('leaves no trigger when a revert takes its table', async () => {
    db = await createDatabase()
    const dataSource = await migrate(db, [incremental('v', SPEND)], migration(SHOP, 'DROP TABLE orders'))
    await dataSource.undoLastMigration()
    expect(await parts(db)).to.deep.equal([])
  })

  it('retypes a column beneath a plain view, and reverts that', async () => {
    const query = 'SELECT customer_id AS id, sum(total) FROM source GROUP BY 1'
    const entities = await deployed([
      view('source', 'SELECT customer_id, total FROM orders'),
      incremental('v', query),
    ])
    const dataSource = await migrate(
      db,
      entities,
      migration(RETYPE, 'ALTER TABLE orders ALTER total TYPE numeric USING total * 2'),
    )
    await dataSource.undoLastMigration()
    await expectWhole(dataSource, query)
  })

  it('drops and renames columns for a new declaration', async () => {
    await deployed([incremental('v', SPEND)])
    const query = 'SELECT buyer AS id, count(*) FROM orders GROUP BY 1'
    const history = steps(
      'ALTER TABLE orders DROP total',
      'ALTER TABLE orders RENAME customer_id TO buyer',
      'DROP TABLE customer CASCADE',
    )
    await expectWhole(await migrate(db, [incremental('v', query)], history), query)
  })

  it('replaces an enum that is its key', async () => {
    await db.rows(
      "CREATE TYPE state AS ENUM ('open'); ALTER TABLE orders ADD state state; UPDATE orders SET state = 'open'; CREATE INDEX ON orders (state)",
    )
    const query = 'SELECT 1 AS id, state, count(*) FROM orders GROUP BY 2'
    const entities = await deployed([incremental('v', query, { key: 'state' })])
    const history = steps(
      'ALTER TYPE state RENAME TO state_old',
      "CREATE TYPE state AS ENUM ('open', 'paid')",
      'ALTER TABLE orders ALTER state TYPE state USING state::text::state',
      "UPDATE orders SET state = 'paid' WHERE id = 1",
      'DROP TYPE state_old',
    )
    await expectWhole(await migrate(db, entities, history), query)
  })

  it('replaces an enum that it only reads, under a writer that stays connected', async () => {
    await db.rows("CREATE TYPE state AS ENUM ('open'); ALTER TABLE orders ADD state state")
    const query = 'SELECT customer_id AS id, count(state) FROM orders GROUP BY 1'
    const entities = await deployed([incremental('v', query)])
    await db.rows(order(100))
    const history = steps(
      "ALTER TYPE state RENAME TO state_old; CREATE TYPE state AS ENUM ('open', 'paid')",
      'ALTER TABLE orders ALTER state TYPE state USING state::text::state; DROP TYPE state_old',
    )
    await expectWhole(await migrate(db, entities, history), query)
  })

  it('drops the view by name before it changes the table, and reads it afterwards', async () => {
    const entities = await deployed([incremental('v', SPEND)])
    const history = [steps('DROP VIEW v CASCADE', RETYPE), steps('CREATE TABLE seen AS TABLE v')]
    const dataSource = await migrate(db, entities, history)
    await expectExact(db, 'seen', SPEND)
    await expectWhole(dataSource)
  })

  it('grants on it in an empty database', async () => {
    db = await createDatabase()
    const history = steps(SHOP, 'GRANT SELECT ON v TO PUBLIC', 'CREATE VIEW above AS SELECT id FROM v')
    await expectWhole(await migrate(db, [incremental('v', SPEND)], history, { own: { force: false } }))
  })

  it('leaves it alone for other columns, and can refresh it', async () => {
    const entities = await deployed([incremental('v', SPEND)])
    const before = await oid(db, 'v')
    const refresh = async ({ manager }) =>
      expect((await pgViews(manager).refresh())[0]).to.include({ mode: 'incremental', changedKeys: 1 })
    const dataSource = await migrate(
      db,
      entities,
      steps('ALTER TABLE orders DROP note, ADD extra int DEFAULT 1', order(100), refresh),
    )
    expect(await oid(db, 'v')).to.equal(before)
    await expectWhole(dataSource)
  })

  it('locks no other table, and nobody waits for the build', async () => {
    const gate = await createGate(db)
    await db.rows(
      "CREATE FUNCTION held(int) RETURNS boolean IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN gate(); END'",
    )
    const query = `${SPEND} HAVING held(max(o.id))`
    const entities = await deployed([incremental('v', query)])
    await gate.close()
    const running = migrate(
      db,
      entities,
      steps('ALTER TABLE orders ALTER total TYPE int', () =>
        withoutWaiting(db, "UPDATE customer SET name = 'x' WHERE id = 1"),
      ),
    )
    await gate.reached()
    expect(await withoutWaiting(db, `${order(100)}; SELECT count(*)::int FROM v`)).to.deep.equal([5])
    await gate.open()
    await expectWhole(await running, query)
  })

  it('is rolled back with all its parts if it fails, or would lose data', async () => {
    const entities = await deployed([incremental('v', SPEND)])
    await refusal(db, () => migrate(db, entities, steps(RETYPE, 'SELECT 1 / 0')))
    await failure(
      migrate(db, entities, steps('ALTER TABLE orders DROP total', 'ALTER TABLE orders ADD total int')),
      'WOULD_LOSE_DATA',
    )
    await expectWhole(await db.open({ entities }))
  })
})
