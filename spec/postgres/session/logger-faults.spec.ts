import { expect } from 'chai'
import { failure } from '../../support/failure'
import { deploy, itemDatabase, matview } from '../../support/views'

describe('a rebuilt view means what the old one meant', () => {
  let db
  beforeEach(async () => (db = await itemDatabase()))

  describe('or is refused', () => {
    const base = matview('base', 'SELECT 1 AS id')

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
