import { expect } from 'chai'
import { createDatabase } from '../support/database'
import { checkHistories, HISTORIES } from '../support/history-trial'

describe('random histories of migrations', () => {
  it('end as they do without the subscriber, and the same whether deployed together or one by one', async function () {
    this.timeout(HISTORIES * 30_000)
    const counts = await checkHistories(await createDatabase())
    expect(counts['as without the subscriber']).to.be.above(HISTORIES / 4)
    expect(counts['as one by one']).to.be.above(HISTORIES / 2)
  })
})
