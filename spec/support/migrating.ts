import { PgViewsSubscriber } from 'pgviews-typeorm'
import { migration, migrator, until } from './views'

export const RETYPE = 'ALTER TABLE item ALTER price TYPE bigint'
export const MODES = ['all', 'each', 'none']

/** A migration of these steps, each SQL or a function of the query runner. */
export const steps = (...list) =>
  migration(async (runner) => {
    for (const step of list) await (typeof step === 'string' ? runner.query(step) : step(runner))
  })

/** Runs migrations under the subscriber, configured with `own`, and gives the data source. */
export async function migrate(db, entities, migrations, { transaction = 'all', own = {}, ...options } = {}) {
  const subscribers = [PgViewsSubscriber.configure(own)]
  const dataSource = await migrator(db, entities, [migrations].flat(), { subscribers, ...options })
  await dataSource.runMigrations({ transaction })
  return dataSource
}

/** `null` if there is no such relation. */
export const isPublic = (db, name) =>
  db.value("SELECT has_table_privilege('public', to_regclass($1), 'SELECT')", [name])

/** Waits until a backend on this database waits for a lock of this type. */
export const someoneWaits = (db, type = 'relation') =>
  until(() =>
    db.value('SELECT pid FROM pg_stat_activity WHERE datname = current_database() AND wait_event = $1', [
      type,
    ]),
  )

/** Runs a query that fails if it has to wait for a lock, and gives its first column. */
export const withoutWaiting = (db, sql) => db.column(`SET LOCAL lock_timeout = 1; ${sql}`)

/** TypeORM's statements for new values, or a new name, of the enum `size`. */
export const replaceEnum = (name = 'size') => [
  'ALTER TYPE size RENAME TO size_old',
  `CREATE TYPE ${name} AS ENUM ('small', 'large')`,
  `ALTER TABLE item ALTER size TYPE ${name} USING size::text::${name}`,
  'DROP TYPE size_old',
]

export const SIZES =
  "CREATE TYPE size AS ENUM ('small'); ALTER TABLE item ADD size size DEFAULT 'small'; ALTER TABLE item ALTER size DROP DEFAULT;"
