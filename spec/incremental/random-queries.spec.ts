import { expect } from 'chai'
import { pgViews } from 'pgviews-typeorm'
import { createDatabase } from '../support/database'
import { expectExact, incremental, parts } from '../support/incremental'
import { queries, randomness, SCHEMA, TABLES, writer } from '../support/queries'
import { recordingLogger } from '../support/views'

const SEED = Number(process.env.PGVIEWS_QUERY_SEED ?? 1)
const RUNS = Number(process.env.PGVIEWS_QUERY_RUNS ?? 10)
const [BATCH, ROUNDS] = [10, 8]

describe('random incremental views under random writes', () => {
  it('equal their queries after each refresh, and are mostly refreshed by key', async function () {
    this.timeout(60_000 + RUNS * 5000)
    const db = await createDatabase(SCHEMA)
    await db.rows('SET jit = off')
    const modes = { incremental: 0, full: 0 }
    for (let seed = SEED; seed < SEED + RUNS / BATCH; seed++) {
      const random = randomness(seed)
      const { fill, write } = writer(random)
      const drawn = Array.from({ length: BATCH }, queries(random))
      await db.rows(fill())
      const dataSource = await db.open({
        entities: drawn.map(({ sql, key }, position) => incremental(`v${position}`, sql, { key })),
        logger: recordingLogger(),
      })
      const views = pgViews(dataSource)
      await views.sync()
      const statuses = await views.status()

      for (let round = 0; round < ROUNDS; round++) {
        const tables = Array.from({ length: 1 + random.below(3) }, () => random.pick(TABLES))
        const writes = tables.map(write)
        for (const sql of writes) await db.rows(sql)
        for (const { name, mode, changedKeys } of await views.refresh()) {
          const { sql, key } = drawn[name.slice(1)]
          const context = `seed ${seed}, key ${key}: ${sql}\nafter ${writes.join('; ')}`
          await expectExact(db, name, sql, context)
          const { untied } = statuses.find((status) => status.name === name).incremental
          if (untied.length === 0) expect(mode, context).to.equal('incremental')
          // A refresh with nothing to do goes by key at no risk, so it does not count.
          if (changedKeys > 0) modes[mode]++
        }
      }
      expect(dataSource.logger.messages).to.deep.equal([])
      await views.clear()
      await dataSource.destroy()
      expect(await parts(db)).to.deep.equal([])
    }
    if (process.env.PGVIEWS_QUERY_RUNS)
      console.log(`      refreshes that changed rows: ${JSON.stringify(modes)}`)
    expect(modes.incremental).to.be.above(modes.full)
  })
})
