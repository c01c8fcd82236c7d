import { expect } from 'chai'
import { migrate, RETYPE, steps } from '../../support/migrating'
import { deploy, handle, itemDatabase, matview, synced } from '../../support/views'

const SWAP = { swap: true }

describe('a rebuilt view means what the old one meant', () => {
  let db
  beforeEach(async () => (db = await itemDatabase()))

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
      views = await synced(db, declare(1))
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
})
