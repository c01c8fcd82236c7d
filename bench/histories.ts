// What the subscriber costs where no view is in the way, and how that grows with the SQL.
import { PgView, pgViews, PgViewsSubscriber } from 'pgviews-typeorm'
import type { QueryRunner } from 'typeorm'
import { cleanUp, createDatabase } from '../spec/support/database'
import { compare, reportRatio, time } from './measure'

type Mode = 'all' | 'each'

const many = (count: number, piece: (n: number) => string, between = ' ') =>
  Array.from({ length: count }, (_, n) => piece(n)).join(between)

/** Ten kinds of small migration in turn, on a new table each time round. */
function smallMigration(position: number): string[] {
  const [n, before] = [Math.floor(position / 10), Math.max(0, Math.floor(position / 10) - 1)]
  return [
    [
      `CREATE TABLE t${n} (id serial PRIMARY KEY, name text NOT NULL, size int, at timestamptz DEFAULT now())`,
    ],
    [`ALTER TABLE t${n} ADD parent int`, `CREATE INDEX t${n}_parent ON t${n} (parent)`],
    [
      `ALTER TABLE t${n} ADD CONSTRAINT t${n}_fk FOREIGN KEY (parent) REFERENCES t${before} ON DELETE CASCADE`,
    ],
    [
      `CREATE FUNCTION touch${n}() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN NEW.at = now(); RETURN NEW; END $$`,
      `CREATE TRIGGER touch BEFORE UPDATE ON t${n} FOR EACH ROW EXECUTE FUNCTION touch${n}()`,
    ],
    [`INSERT INTO t${n} (name) VALUES ('first'), ('second')`],
    n % 2 === 0
      ? [
          `CREATE MATERIALIZED VIEW m${n} AS SELECT name, count(*) FROM t${n} GROUP BY 1`,
          `CREATE UNIQUE INDEX ON m${n} (name)`,
        ]
      : [`CREATE TABLE link${n} (a int REFERENCES t${n}, b int REFERENCES t${before}, PRIMARY KEY (a, b))`],
    [
      `ALTER TABLE t${n} ADD note text`,
      `UPDATE t${n} SET note = name`,
      `ALTER TABLE t${n} ALTER note SET NOT NULL`,
    ],
    [`ALTER TABLE t${n} ALTER size TYPE bigint`, `ALTER TABLE t${n} RENAME note TO remark`],
    [`DROP INDEX t${n}_parent`, `CREATE INDEX t${n}_parent ON t${n} (parent, id)`],
    [`ALTER TABLE t${n} DROP CONSTRAINT t${n}_fk`, `ALTER TABLE t${n} DROP remark`],
  ][position % 10]!
}

function migrationsOf(history: readonly (readonly string[])[]) {
  return history.map(
    (statements, position) =>
      class {
        name = `Step${1700000000000 + position}`
        async up(runner: QueryRunner) {
          for (const sql of statements) await runner.query(sql)
        }
      },
  )
}

class Listed {}
PgView({ sql: 'SELECT id FROM item' })(Listed)
const ITEM = 'CREATE TABLE item (id int, note text)'

const run = (history: string[][], transaction: Mode, guarded: boolean) => async () => {
  const [db, migrations] = [await createDatabase(), migrationsOf([[ITEM], ...history])]
  const dataSource = await db.open(
    guarded ? { migrations, entities: [Listed], subscribers: [PgViewsSubscriber] } : { migrations },
  )
  const took = await time(() => dataSource.runMigrations({ transaction }))
  await cleanUp()
  return took
}

async function reportHistory(what: string, history: string[][], transaction: Mode, atMost: number) {
  const { guarded, stock } = await compare(7, {
    guarded: run(history, transaction, true),
    stock: run(history, transaction, false),
  })
  reportRatio(`${what}: with the subscriber / without`, guarded, stock, { atMost })
}

const pairs = (count: number) =>
  Array.from({ length: count }, (_, n) => [
    `CREATE FUNCTION f${n}() RETURNS int LANGUAGE plpgsql AS 'BEGIN RETURN ${n}; END'`,
    `INSERT INTO item VALUES (f${n}())`,
  ]).flat()

export async function histories() {
  const history = Array.from({ length: 300 }, (_, position) => smallMigration(position))
  await reportHistory('300 small migrations from an empty database', history, 'all', 2)
  await reportHistory('The same, each in its own transaction', history, 'each', 2)
  await reportHistory('1,000 pairs of a function and a write', [pairs(1000)], 'all', 3)
}

/** The milliseconds of this process's own CPU time that `work` takes. */
async function cpuTime(work: () => Promise<unknown>) {
  const before = process.cpuUsage()
  await work()
  const { user, system } = process.cpuUsage(before)
  return (user + system) / 1000
}

const migrating = (statements: string[]) => async () => {
  const [db, migrations] = [await createDatabase(ITEM), migrationsOf([statements])]
  const dataSource = await db.open({ migrations, entities: [Listed], subscribers: [PgViewsSubscriber] })
  await pgViews(dataSource).sync()
  return cpuTime(() => dataSource.runMigrations()).finally(cleanUp)
}

/** The query reads a missing table, so that the server gives up early. */
const planning = (start: string) => async () => {
  class Large {}
  PgView({ sql: `${start} SELECT id FROM missing` })(Large)
  const dataSource = await (await createDatabase()).open({ entities: [Large] })
  const plan = () =>
    pgViews(dataSource)
      .plan()
      .catch((error) => error.code === 'INVALID_SQL' || Promise.reject(error))
  return cpuTime(plan).finally(cleanUp)
}

const INPUTS: [what: string, largest: number, measure: (size: number) => () => Promise<number>][] = [
  [
    "dashes after an `E'…'` string",
    42,
    (size) => migrating([`UPDATE item SET note = E'a\\n'\n-- ${'-'.repeat(size)}\n || ';'`]),
  ],
  ['CTEs', 20_000, (size) => planning(`WITH ${many(size, (n) => `c${n} AS (SELECT 1)`, ',')}`)],
  [
    'rows with the word "rule" in one statement of 680 kB',
    9000,
    (size) =>
      migrating([
        `CREATE TABLE texts AS VALUES ${many(size, (n) => `(${n}, 'rule ${'x'.repeat(60)}')`, ',')}`,
      ]),
  ],
  [
    'statements in a `BEGIN ATOMIC` body',
    1500,
    (size) =>
      migrating([`CREATE FUNCTION long() RETURNS int BEGIN ATOMIC ${many(size, (n) => `SELECT ${n};`)} END`]),
  ],
  ['blank lines in a query', 50_000, (size) => planning('\n'.repeat(size))],
  ['pairs of a function and a write', 1000, (size) => migrating(pairs(size))],
]

export async function inputs() {
  for (const [what, largest, measure] of INPUTS) {
    const { large, small } = await compare(5, {
      large: measure(largest),
      small: measure(Math.round(largest / 10)),
    })
    reportRatio(`CPU time for ${largest.toLocaleString('en')} ${what} / for a tenth`, large, small, {
      atMost: 15,
    })
  }
}
