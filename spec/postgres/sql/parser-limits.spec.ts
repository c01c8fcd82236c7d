import { expect } from 'chai'
import { refusal } from '../../support/failure'
import { deploy, itemDatabase, matview, statuses, synced, view } from '../../support/views'

const SWAP = { swap: true }

describe('a rebuilt view means what the old one meant', () => {
  let db
  beforeEach(async () => (db = await itemDatabase()))

  describe('or is refused', () => {
    const sum = (terms) => `SELECT id${' + 1'.repeat(terms)} AS id FROM base`
    const base = matview('base', 'SELECT 1 AS id')

    it('not for a depth within the limit', async () => {
      const views = await synced(db, [base, matview('deep', sum(1200))])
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
  })
})
