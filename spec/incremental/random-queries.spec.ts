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

/** Syncs a batch of views that read the clock. One that compares it with an aggregate, say, is refused and drawn again. */
async function syncWithBounds(db, random, zone) {
  const draw = queries(random, { clock: true })
  const withBound = () => {
    const query = draw()
    return /now|current_|\brs\b/.test(query.sql) ? query : withBound()
  }
  const drawn = Array.from({ length: BATCH }, withBound)
  for (;;) {
    const dataSource = await db.open({
      entities: drawn.map(({ sql, key }, position) => incremental(`v${position}`, sql, { key })),
      extra: { options: `-c jit=off -c TimeZone=${zone}` },
      logger: recordingLogger(),
    })
    try {
      await pgViews(dataSource).sync()
      return { dataSource, drawn }
    } catch (error) {
      const refused = [...error.message.matchAll(/v(\d)\) cannot be incremental: its query reads the clock/g)]
      if (refused.length === 0) throw error
      for (const [, position] of refused) drawn[position] = withBound()
      await dataSource.destroy()
    }
  }
}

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
    this.timeout(60_000 + RUNS * 10_000)
    const db = await createDatabase(schema({ clock: true }))
    const [modes, changing] = [
      { incremental: 0, full: 0 },
      { incremental: 0, full: 0, byKeyWithNoWrite: 0 },
    ]
    for (let seed = SEED; seed < SEED + RUNS / BATCH; seed++) {
      const random = randomness(seed)
      const { fill, write } = writer(random, { clock: true })
      await db.rows(fill())
      const { dataSource, drawn } = await syncWithBounds(db, random, ZONES[(seed - 1) % ZONES.length])

      // A refresh that follows one in a gap of local time is rightly a full one, so it is not counted.
      let mayFollowGap = true
      for (let round = 0; round < ROUNDS; round++) {
        const writes = Array.from({ length: round % 2 && 1 + random.below(2) }, () =>
          write(random.pick(TABLES)),
        )
        for (const sql of writes) await db.rows(sql)
        // now() stands still in a transaction, so the query is an oracle there.
        await dataSource.transaction(async (manager) => {
          const [{ isInGap, now }] = await manager.query(`SELECT ${IS_IN_GAP} AS "isInGap", now()::text`)
          for (const { name, mode, changedKeys } of await pgViews(manager).refresh()) {
            if (isInGap) continue
            const { sql, key } = drawn[name.slice(1)]
            await expectExactIn(manager, name, sql, `seed ${seed}, at ${now}, key ${key}: ${sql}`)
            if (mayFollowGap) continue
            modes[mode]++
            if (changedKeys > 0) changing[mode]++
            if (changedKeys > 0 && mode === 'incremental' && writes.length === 0) changing.byKeyWithNoWrite++
          }
          mayFollowGap = isInGap
        })
      }
      expect(dataSource.logger.messages).to.deep.equal([])
      await pgViews(dataSource).clear()
      await dataSource.destroy()
      expect(await parts(db)).to.deep.equal([])
    }
    if (process.env.PGVIEWS_QUERY_RUNS)
      console.log(
        `      refreshes: ${JSON.stringify(modes)}, of which changed rows: ${JSON.stringify(changing)}`,
      )
    expect(modes.incremental).to.be.above(modes.full)
    expect(changing.byKeyWithNoWrite).to.be.above(0)
  })
})
