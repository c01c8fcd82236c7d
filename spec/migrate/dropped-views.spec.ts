import { expect } from 'chai'
import { migrate, steps } from '../support/migrating'
import { deploy, itemDatabase, view } from '../support/views'

describe('a declared view that a migration drops and makes again', () => {
  let db
  const entities = [view('priced', 'SELECT id, price FROM item')]
  beforeEach(async () => {
    db = await itemDatabase('CREATE TABLE seen (value text);')
    await deploy(db, entities)
  })

  it("keeps the migration's query through a rename, until the run ends", async () => {
    const up = steps(
      'DROP VIEW priced',
      'CREATE VIEW priced AS SELECT id, price FROM item WHERE id = 1',
      'ALTER VIEW priced RENAME TO aside',
      'ALTER VIEW aside RENAME TO priced',
      'INSERT INTO seen SELECT id FROM priced',
    )
    await migrate(db, entities, up)
    expect(await db.column('TABLE seen')).to.deep.equal(['1'])
    expect(await db.column('SELECT id FROM priced')).to.deep.equal(await db.column('SELECT id FROM item'))
  })

  it('stays absent for that migration once it is down, also without a transaction', async () => {
    const up = steps(
      'DROP VIEW priced',
      'CREATE VIEW priced AS SELECT id, price FROM item',
      'UPDATE item SET price = NULL',
      'ALTER TABLE item DROP price',
      async (runner) => {
        expect(await runner.query("SELECT FROM pg_views WHERE viewname = 'priced'")).to.deep.equal([])
      },
      'ALTER TABLE item ADD price integer',
    )
    await migrate(db, entities, up, { transaction: 'none' })
    expect(await db.column('SELECT DISTINCT price FROM priced')).to.deep.equal([null])
  })
})
