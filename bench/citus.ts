import { PgMaterializedView, pgViews, PgViewsSubscriber } from 'pgviews-typeorm'
import type { QueryRunner } from 'typeorm'
import { afterTest, useServer } from '../spec/support/database'
import { citusDatabase, SALES, SUMS } from '../spec/support/engines'
import { compare, reportRatio, time } from './measure'

@PgMaterializedView({ name: 'sums', sql: SUMS })
class Sums {}

export async function citus() {
  const url = process.env.PGVIEWS_TEST_CITUS_URL
  if (!url) return console.log('| Left out, since PGVIEWS_TEST_CITUS_URL is not set | | | |')
  const before = useServer(url)
  afterTest(() => useServer(before))
  const db = await citusDatabase(
    SALES,
    "SELECT create_distributed_table('sale', 'shop_id')",
    'INSERT INTO sale SELECT n, n % 10000, 10, NULL, now() FROM generate_series(1, 2000000) n',
    'VACUUM ANALYZE sale',
  )
  const views = pgViews(await db.open({ entities: [Sums] }))
  await views.sync()
  const { ours, bare } = await compare(21, {
    ours: () => time(() => views.refresh(Sums)),
    bare: () => time(() => db.rows('REFRESH MATERIALIZED VIEW sums')),
  })
  reportRatio('A refresh through the package / a bare `REFRESH`', ours, bare, { atMost: 1.1 })

  let runs = 0
  /** Times the statement alone, in a migration with these subscribers. */
  const backfill = (subscribers: (typeof PgViewsSubscriber)[]) => async () => {
    let took = NaN
    class Backfill {
      name = `Backfill${1700000000000 + ++runs}`
      async up(runner: QueryRunner) {
        took = await time(() => runner.query('UPDATE sale SET total = total + 1 WHERE id % 4 = 0'))
      }
    }
    await db.rows('VACUUM sale')
    await (await db.open({ entities: [Sums], migrations: [Backfill], subscribers })).runMigrations()
    return took
  }
  const { sequential, parallel } = await compare(5, {
    sequential: backfill([PgViewsSubscriber]),
    parallel: backfill([]),
  })
  reportRatio('A backfill of 500,000 rows: with the subscriber / without', sequential, parallel)
}
