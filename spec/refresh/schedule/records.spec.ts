import { expect } from 'chai'
import { hourly, instance, older } from '../../support/freshness'
import { deploy, itemDatabase, until } from '../../support/views'

describe("the schedule and a view's record", () => {
  it('believes a record that was set back right after its own refresh', async () => {
    const [db, entities] = [await itemDatabase(), [hourly('v', 'TABLE item')]]
    await deploy(db, entities)
    await older(db)
    const { views, refreshes } = await instance(db, entities)
    // With one job, the schedule does not look again until the listener has returned.
    views.on('viewRefreshed', () => refreshes.length === 1 && older(db))
    await views.start({ jobs: 1 })
    await until(() => refreshes.length === 2)
    expect(refreshes).to.deep.equal(['v concurrently', 'v concurrently'])
  })
})
