import { expect } from 'chai'
import { pgViews } from 'pgviews-typeorm'
import { IS_IN_GAP, ZONES } from '../support/bounds'
import { createDatabase } from '../support/database'
import { expectExact, expectExactIn, incremental, parts } from '../support/incremental'
import { queries, randomness, schema, TABLES, writer } from '../support/queries'
import { recordingLogger } from '../support/views'

const SEED = Number(process.env.PGVIEWS_QUERY_SEED ?? 1)
const RUNS = Number(process.env.PGVIEWS_QUERY_RUNS ?? 10)
const [BATCH, ROUNDS] = [10, 8]

describe('random incremental views under random writes', () => {
  it('equal their queries after each refresh, and are mostly refreshed by key', async function () {
    this.timeout(60_000 + RUNS * 5000)
    const db = await createDatabase(schema())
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

  it('do so too while rows cross their bounds, in zones with summer time', async function () {
    this.timeout(60_000 + RUNS * 5000)
    const db = await createDatabase(schema({ clock: true }))
    const counts = { incremental: 0, full: 0, byClockAlone: 0, refused: 0 }
    for (let seed = SEED; seed < SEED + RUNS / BATCH; seed++) {
      const random = randomness(seed)
      const [{ fill, write }, draw] = [writer(random, { clock: true }), queries(random, { clock: true })]
      const options = {
        extra: { options: `-c jit=off -c TimeZone=${ZONES[seed % ZONES.length]}` },
        logger: recordingLogger(),
      }
      const withClock = () =>
        ((query) => (/now|current_|\brs\b/.test(query.sql) ? query : withClock()))(draw())
      const drawn = Array.from({ length: BATCH }, withClock)
      await db.rows(fill())

      // A query that compares the clock with an aggregate, say, is refused. Another takes its place.
      let dataSource
      for (let refused = [0]; refused.length > 0; counts.refused += refused.length) {
        await dataSource?.destroy()
        const entities = drawn.map(({ sql, key }, position) => incremental(`v${position}`, sql, { key }))
        dataSource = await db.open({ ...options, entities })
        const error = await pgViews(dataSource)
          .sync()
          .then(
            () => undefined,
            (thrown) => thrown,
          )
        refused = [
          ...(error?.message ?? '').matchAll(/v(\d)\) cannot be incremental: its query reads the clock/g),
        ]
        if (error && refused.length === 0) throw error
        for (const [, position] of refused) drawn[position] = withClock()
      }

      for (let round = 0; round < ROUNDS; round++) {
        const writes = Array.from({ length: random.below(3) }, () => write(random.pick(TABLES)))
        for (const sql of writes) await db.rows(sql)
        // now() stands still in a transaction, so the query is an oracle there.
        await dataSource.transaction(async (manager) => {
          const [{ isInGap, now }] = await manager.query(`SELECT ${IS_IN_GAP} AS "isInGap", now()::text`)
          for (const { name, mode, changedKeys } of await pgViews(manager).refresh()) {
            const { sql, key } = drawn[name.slice(1)]
            if (!isInGap)
              await expectExactIn(manager, name, sql, `seed ${seed}, at ${now}, key ${key}: ${sql}`)
            if (changedKeys > 0) counts[mode]++
            if (changedKeys > 0 && mode === 'incremental' && writes.length === 0) counts.byClockAlone++
          }
        })
      }
      expect(options.logger.messages).to.deep.equal([])
      await pgViews(dataSource).clear()
      await dataSource.destroy()
      expect(await parts(db)).to.deep.equal([])
    }
    if (process.env.PGVIEWS_QUERY_RUNS)
      console.log(`      refreshes that changed rows, and refusals: ${JSON.stringify(counts)}`)
    expect(counts.incremental).to.be.above(counts.full)
    expect(counts.byClockAlone).to.be.above(0)
  })
})
