import { expect } from 'chai'
import { pgViews } from 'pgviews-typeorm'
import { oid } from '../support/catalog'
import { createDatabase } from '../support/database'
import { failure } from '../support/failure'
import { expectExact, incremental, order, parts, SHOP, SPEND } from '../support/incremental'
import { migrate, steps } from '../support/migrating'
import { deploy, matview } from '../support/views'

const options = { concurrentIndex: 'id' }

/** What a migration can tell of the view, by whatever name it has now. */
async function stateOf(db) {
  const [name] = await db.column("SELECT oid::regclass::text FROM pg_class WHERE relname IN ('v', 'renamed')")
  return {
    name,
    rows: name && (await db.rows(`TABLE ${name} ORDER BY 1`).catch(() => 'unreadable')),
    comment: name && (await db.value(`SELECT obj_description('${name}'::regclass)`)),
    indexes: await db.column(
      "SELECT indexname::text FROM pg_indexes WHERE indexname ~ '_idx|^by_' ORDER BY 1",
    ),
  }
}

describe('to a migration, an incremental view is a materialized view', () => {
  for (const [statement, hasClass, transaction = 'all'] of [
    ['CREATE INDEX by_name ON v (name)', false],
    ['CREATE INDEX CONCURRENTLY by_name ON public.v (name) WHERE spent > 0', true, 'none'],
    ['CREATE INDEX CONCURRENTLY ON v (lower(name), spent)', false, 'none'],
    ['CREATE INDEX ON v ((spent::text), coalesce(spent, 0), spent) WHERE v.spent > 0', true],
    ['REFRESH MATERIALIZED VIEW v', false],
    ['REFRESH MATERIALIZED VIEW CONCURRENTLY v', true],
    ['REFRESH MATERIALIZED VIEW v WITH NO DATA', false],
    ['ALTER /* MATERIALIZED */ MATERIALIZED VIEW IF EXISTS v RENAME TO renamed', false],
    ['ALTER MATERIALIZED VIEW v RENAME spent TO total', false],
    ['ALTER MATERIALIZED VIEW v SET (fillfactor = 50)', true],
    ['CREATE SCHEMA far; ALTER MATERIALIZED VIEW v SET SCHEMA far', false],
    ["COMMENT ON MATERIALIZED VIEW v IS 'spend'", false],
    ['DROP MATERIALIZED VIEW v', false],
    ['DROP MATERIALIZED VIEW IF EXISTS absent, other, v CASCADE', false],
  ]) {
    it(`${statement}, ${hasClass ? 'with' : 'without'} its class`, async () => {
      const states = []
      for (const View of [matview('v', SPEND, options), incremental('v', SPEND, options)]) {
        const db = await createDatabase(`${SHOP} CREATE MATERIALIZED VIEW other AS SELECT 1`)
        await deploy(db, [View])
        await db.rows(order(100))
        await migrate(db, hasClass ? [View] : [], steps(statement), { transaction })
        states.push(await stateOf(db))
        if (statement.startsWith('DROP')) expect(await parts(db)).to.deep.equal([])
      }
      expect(states[1]).to.deep.equal(states[0])
    })
  }

  it('and is not built again for an index, a refresh or a comment', async () => {
    const [db, entities] = [await createDatabase(SHOP), [incremental('v', SPEND)]]
    await deploy(db, entities)
    const before = await oid(db, 'v')
    const up = steps(
      'CREATE INDEX ON v (name)',
      'REFRESH MATERIALIZED VIEW CONCURRENTLY v',
      "COMMENT ON MATERIALIZED VIEW v IS 'a'",
    )
    const [{ mode }] = await pgViews(await migrate(db, entities, up)).refresh()
    expect([await oid(db, 'v'), mode]).to.deep.equal([before, 'incremental'])
  })

  it('whose columns, schema and owner can change under the views on it', async () => {
    const db = await createDatabase(`${SHOP} CREATE SCHEMA far`)
    const role = await db.createRole()
    await deploy(db, [incremental('v', SPEND)])
    await db.rows(
      `CREATE VIEW above AS SELECT id, spent FROM v; GRANT SELECT ON customer, orders TO ${role}; GRANT USAGE ON SCHEMA far TO ${role}`,
    )
    const query = SPEND.replace('AS spent', 'AS total')
    const actions = ['v RENAME spent TO total', 'v SET SCHEMA far', `far.v OWNER TO ${role}`]
    const up = steps(
      ...actions.map((action) => `ALTER MATERIALIZED VIEW ${action}`),
      order(100),
      'REFRESH MATERIALIZED VIEW far.v',
    )
    await migrate(db, [incremental('v', query, { schema: 'far' })], up)
    await expectExact(db, 'above', `SELECT id, total FROM (${query}) q`)
  })

  it('on an empty database too', async () => {
    const db = await createDatabase()
    const up = steps(
      SHOP,
      'REFRESH MATERIALIZED VIEW CONCURRENTLY v',
      'CREATE INDEX CONCURRENTLY by_name ON v (name)',
    )
    await migrate(db, [incremental('v', SPEND)], up, { transaction: 'none' })
    expect((await stateOf(db)).indexes).to.deep.equal(['by_name'])
  })

  it("whose failing REFRESH is the migration's own mistake", async () => {
    const [db, entities] = [
      await createDatabase(SHOP),
      [incremental('v', 'SELECT id, 1 / total AS share FROM orders')],
    ]
    await deploy(db, entities)
    const error = await failure(
      migrate(db, entities, steps('UPDATE orders SET total = 0', 'REFRESH MATERIALIZED VIEW v')),
    )
    expect([error.name, error.code]).to.deep.equal(['QueryFailedError', '22012'])
  })
})
