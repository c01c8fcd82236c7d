import { setTimeout as sleep } from 'node:timers/promises'
import { ViewColumn } from 'typeorm'
import { PgView, pgViews, PgViewsSubscriber } from 'pgviews-typeorm'
import { LOCKS } from './catalog'
import { createDatabase } from './database'
import { until } from './until'

export { until }

export const ITEMS = `
  CREATE TABLE item (id int PRIMARY KEY, name text, price int);
  INSERT INTO item VALUES (1, 'nail', 10), (2, 'bolt', 20), (3, 'hinge', 30);`

/** A database with the table `item`. */
export const itemDatabase = (more = '') => createDatabase(ITEMS + more)

/** A view class whose class name is its database name. `columns` are mapped with `@ViewColumn`. */
export function view(name, sql, { columns = [], ...options } = {}) {
  const View = { [name]: class {} }[name]
  for (const column of columns) ViewColumn()(View.prototype, column)
  PgView(name, { sql, ...options })(View)
  return View
}

export const matview = (name, sql, options = {}) => view(name, sql, { materialized: true, ...options })

export const statuses = (results) => Object.fromEntries(results.map(({ name, status }) => [name, status]))

/** The handle of a new data source with these entities. */
export const handle = async (db, entities, options = {}) => pgViews(await db.open({ entities, ...options }))

/** The handle of a new data source with these entities, after a sync. */
export async function synced(db, entities, options = {}) {
  const views = await handle(db, entities, options)
  await views.sync()
  return views
}

/** Syncs from a new data source, as a deploy does, and gives each view's status by name. */
export async function deploy(db, entities, syncOptions = {}, options = {}) {
  const dataSource = await db.open({ entities, ...options })
  return statuses(
    await pgViews(dataSource)
      .sync(syncOptions)
      .finally(() => dataSource.destroy()),
  )
}

let migrationCount = 0

/** A migration class, newer than all before it. `up` and `down` are SQL, lists of SQL, or functions. */
export function migration(up, down = []) {
  const perform = (work) => async (runner) => {
    if (typeof work === 'function') return work(runner)
    for (const sql of [work].flat()) await runner.query(sql)
  }
  return class {
    name = `Step${1700000000000 + this.constructor.position}`
    static position = ++migrationCount
    up = perform(up)
    down = perform(down)
  }
}

/** A logger that keeps what it is told. */
export function recordingLogger() {
  const messages = []
  const queries = []
  const keep = (message) => messages.push(message)
  return {
    messages,
    queries,
    text: () => messages.join('\n'),
    logQuery: (query) => queries.push(query),
    logQueryError: (error) => keep(`query failed: ${error}`),
    logQuerySlow() {},
    logSchemaBuild: keep,
    logMigration: keep,
    log: (level, message) => keep(`${level}: ${message}`),
  }
}

/** A data source with the subscriber, whose log is its `logger`. */
export const migrator = (db, entities, migrations, options = {}) =>
  db.open({ entities, migrations, subscribers: [PgViewsSubscriber], logger: recordingLogger(), ...options })

/** A query that calls `gate()` stops there until the gate is opened, so a test can act in the middle of a build. */
export async function createGate(db) {
  await db.rows(`CREATE OR REPLACE FUNCTION gate() RETURNS boolean LANGUAGE sql
    AS 'SELECT pg_advisory_xact_lock_shared(7); SELECT true' SET lock_timeout = 0`)
  const keeper = await db.connect()
  const waiting = () =>
    db.column(
      `SELECT pid FROM ${LOCKS} WHERE locktype = 'advisory' AND objid = 7 AND classid = 0 AND NOT granted`,
    )
  return {
    close: () => keeper.query('SELECT pg_advisory_lock(7)'),
    open: () => keeper.query('SELECT pg_advisory_unlock_all()'),
    waiting,
    /** Gives the first backend that has stopped there, once `count` have. */
    reached: (count = 1) => until(async () => (await waiting()).at(count - 1)),
  }
}

/** Runs each query in a loop on a connection of its own. `stop()` gives the errors and the row counts seen. */
export async function startReaders(db, queries) {
  let stopped = false
  const seen = { errors: [], counts: new Set(), reads: 0 }
  const clients = await Promise.all(queries.map(() => db.connect()))
  const loops = clients.map(async (client, position) => {
    while (!stopped && seen.errors.length === 0) {
      try {
        const results = [await client.query(queries[position])].flat()
        seen.counts.add(results.findLast(({ command }) => command === 'SELECT').rowCount)
        seen.reads++
      } catch (error) {
        seen.errors.push(`${error.code} ${error.message}`)
      }
      await sleep(1)
    }
  })
  await until(() => seen.reads + seen.errors.length > 0)
  return {
    async stop() {
      stopped = true
      await Promise.all(loops)
      return { errors: seen.errors, counts: [...seen.counts] }
    },
  }
}
