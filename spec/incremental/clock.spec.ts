import { setTimeout as sleep } from 'node:timers/promises'
import { expect } from 'chai'
import { pgViews } from 'pgviews-typeorm'
import { createDatabase } from '../support/database'
import { failure } from '../support/failure'
import { expectExactIn, incremental, parts } from '../support/incremental'
import { migrate, steps } from '../support/migrating'
import { recordingLogger } from '../support/views'

/** For the next two minutes, the clock passes a sale every 25 ms. */
const SALES = `
  CREATE TABLE shop (id int PRIMARY KEY, name text);
  CREATE TABLE sale (id int PRIMARY KEY, shop_id int, total int, at timestamptz, local timestamp, day date);
  INSERT INTO shop SELECT n, 's' || n FROM generate_series(0, 89) n;
  INSERT INTO sale SELECT n, n % 90, n, at, at, at FROM generate_series(1, 4800) n,
    LATERAL (SELECT now() + (n - 100) * interval '25 ms') times (at);
  UPDATE sale SET at = NULL, local = NULL WHERE id % 50 = 0;
  CREATE INDEX ON sale (shop_id); CREATE INDEX ON sale (at); CREATE INDEX ON sale (local); CREATE INDEX ON sale (day);
  CREATE VIEW past AS SELECT * FROM sale WHERE at < now();
  ANALYZE`

const sums = (condition) => `SELECT shop_id AS id, sum(total) FROM sale WHERE ${condition} GROUP BY 1`

/** Syncs the view `v`. `tick()` lets time pass, refreshes, and compares with the query in the same transaction. */
async function windowed(query, { setup = SALES, key = 'id', zone = 'UTC' } = {}) {
  const db = await createDatabase(`SET TimeZone = '${zone}'; ${setup}`)
  const View = incremental('v', query, { key })
  const extra = { options: `-c TimeZone=${zone}` }
  const dataSource = await db.open({ entities: [View], extra, logger: recordingLogger() })
  const views = pgViews(dataSource)
  await views.sync()
  const tick = async () => {
    await sleep(80)
    return dataSource.transaction(async (manager) => {
      const [result] = await pgViews(manager).refresh(View)
      await expectExactIn(manager, 'v', query)
      return result
    })
  }
  const clockLog = () =>
    db.value(`SELECT attrelid::regclass::text FROM pg_attribute WHERE attname = 'c1'
      AND attrelid::regclass::text LIKE 'pgviews%clock%'`)
  return { db, View, dataSource, views, tick, clockLog }
}

describe('an incremental view with a window', () => {
  for (const [title, query] of Object.entries({
    WHERE: sums("at > now() - interval '1 s'"),
    'WHERE, on the left': sums('current_timestamp >= at'),
    ON: `SELECT s.id, count(x.id) FROM shop s LEFT JOIN sale x
      ON x.shop_id = s.id AND x.at BETWEEN now() - interval '1 s' AND now() GROUP BY 1`,
    FILTER: `SELECT shop_id AS id, count(*) FILTER (WHERE at >= now()) AS coming,
      count(*) FILTER (WHERE now() - interval '2 s' > at) AS old FROM sale GROUP BY 1`,
    CASE: 'SELECT shop_id AS id, sum(CASE WHEN at < now() THEN total ELSE 0 END) FROM sale GROUP BY 1',
    'a subquery': 'SELECT id, (SELECT max(total) FROM sale WHERE shop_id = shop.id AND at < now()) FROM shop',
    'a plain view beneath': 'SELECT shop_id AS id, count(*) FROM past GROUP BY 1',
    'a comparison with a timestamp': sums('local > now()'),
    'a comparison with a cast': sums('at::timestamp > localtimestamp'),
    'a comparison with a shifted column': sums("at + interval '1 s' < now()"),
  }))
    it(`follows by key a bound in ${title}`, async () => {
      const { db, tick, dataSource } = await windowed(query, { zone: 'Europe/Berlin' })
      const alone = await tick()
      await db.rows(
        "UPDATE sale SET at = at - interval '1 min', local = NULL, shop_id = 7 WHERE id % 997 = 0",
      )
      expect([alone.mode, (await tick()).mode]).to.deep.equal(['incremental', 'incremental'])
      expect(alone.changedKeys).to.be.above(0)
      expect(dataSource.logger.messages).to.deep.equal([])
    })

  it('follows by key a bound that moves backwards', async () => {
    const start = `timestamptz '${new Date().toISOString()}'`
    const { tick } = await windowed(sums(`at > ${start} + interval '110 s' - (now() - ${start})`))
    const { mode, changedKeys } = await tick()
    expect([mode, changedKeys > 0]).to.deep.equal(['incremental', true])
  })

  it('counts no row as changed while a bound stands still, however many lie on it', async () => {
    const setup = `${SALES}; UPDATE sale SET shop_id = id, day = date '2020-01-01'`
    const { db, tick } = await windowed(sums("day >= least(current_date, date '2020-01-01')"), { setup })
    await db.rows('UPDATE sale SET total = 0 WHERE id = 1')
    expect(await tick()).to.include({ mode: 'incremental', changedKeys: 1 })
  })

  it('tests a month that is added to the column as it is written', async () => {
    const setup = `CREATE TABLE sale (shop_id int, total int, day date); CREATE INDEX ON sale (shop_id);
      INSERT INTO sale SELECT n, 1, date '2021-01-26' + n FROM generate_series(1, 6) n`
    const bound = "least(current_date, date '2021-02-28')"
    const { db, tick, clockLog } = await windowed(sums(`day + interval '1 month' <= ${bound}`), { setup })
    // As the view was a day earlier. The last four days of January all end on 28 February.
    const rows = (await parts(db)).find((name) => name.startsWith('pgviews_rows_v'))
    await db.rows(`UPDATE ${await clockLog()} SET c1 = '2021-02-27'; DELETE FROM ${rows} WHERE id > 1`)
    expect(await tick()).to.include({ mode: 'incremental', changedKeys: 4 })
  })

  for (const [title, query, key] of [
    ['under a LIMIT', `${sums('at > now()')} ORDER BY 2 DESC, 1 LIMIT 3`],
    ['in the key', 'SELECT shop_id AS id, at < now() AS due, sum(total) FROM sale GROUP BY 1, 2', 'id, due'],
    ['that is the whole key', 'SELECT at < now() AS id, sum(total) FROM sale GROUP BY 1'],
    ['rounded, as a column', "SELECT id, date_trunc('milliseconds', now()) AS at FROM shop"],
    [
      'rounded, against an aggregate',
      "SELECT shop_id AS id FROM sale GROUP BY 1 HAVING min(at) + interval '2.5 s' < date_trunc('milliseconds', now())",
    ],
  ])
    it(`is exact with a bound ${title}`, async () => {
      const { tick } = await windowed(query, { key })
      for (let round = 0; round < 3; round++) await tick()
    })

  it('recomputes everything only when a rounded clock has changed', async () => {
    const query = "SELECT id, date_trunc('millennium', now()) AS since FROM shop"
    const { db, tick, clockLog } = await windowed(query)
    expect((await tick()).mode).to.equal('incremental')
    await db.rows(`UPDATE ${await clockLog()} SET c1 = '1001-01-01'`)
    expect([(await tick()).mode, (await tick()).mode]).to.deep.equal(['full', 'incremental'])
  })

  for (const [title, sql] of Object.entries({ missing: 'DELETE FROM %', NULL: 'UPDATE % SET c1 = NULL' }))
    it(`recomputes everything if the bound's last value is ${title}`, async () => {
      const { db, tick, clockLog } = await windowed(sums('at > now()'))
      await db.rows(sql.replace('%', await clockLog()))
      expect([(await tick()).mode, (await tick()).mode]).to.deep.equal(['full', 'incremental'])
    })

  it('recomputes everything while a bound is in the hour after the clocks were put forward', async () => {
    const setup = `CREATE TABLE sale (shop_id int, total int, local timestamp); CREATE INDEX ON sale (shop_id)`
    const modeAt = async (moment) => {
      const query = sums(`local > least(now(), timestamptz '${moment}')`)
      return (await (await windowed(query, { setup, zone: 'Europe/Berlin' })).tick()).mode
    }
    expect([await modeAt('2021-03-28 01:30Z'), await modeAt('2021-03-28 03:30Z')]).to.deep.equal([
      'full',
      'incremental',
    ])
  })

  it('recomputes everything while a bound fails in a branch that the query does not take', async () => {
    const failing = 'make_date(extract(year FROM now())::int, 13, 1)'
    const { tick } = await windowed(`SELECT shop_id AS id,
      count(CASE WHEN total < 0 THEN day > ${failing} END) FROM sale GROUP BY 1`)
    expect([(await tick()).mode, (await tick()).mode]).to.deep.equal(['full', 'full'])
  })

  it('runs no DDL to store its bounds, and counts them as no pending change', async () => {
    const { db, tick, views } = await windowed(sums('at > now()'))
    await db.rows(`CREATE FUNCTION refuse() RETURNS event_trigger LANGUAGE plpgsql AS 'BEGIN RAISE ''DDL''; END';
      CREATE EVENT TRIGGER refuse ON ddl_command_start EXECUTE FUNCTION refuse()`)
    expect((await tick()).mode).to.equal('incremental')
    expect((await views.status())[0].incremental.pending).to.equal(0)
  })

  it('gets its log of the clock back from a sync, and loses it with the view', async () => {
    const { db, tick, views, clockLog, dataSource } = await windowed(sums('at > now()'))
    await db.rows(`DROP TABLE ${await clockLog()}`)
    expect((await tick()).mode).to.equal('full')
    expect(dataSource.logger.messages.join()).to.contain('its log of the clock is missing')
    await views.sync()
    await tick()
    expect((await tick()).mode).to.equal('incremental')
    await views.clear()
    expect(await parts(db)).to.deep.equal([])
  })

  it('goes by key again after a migration has retyped the column', async () => {
    const { db, View, tick } = await windowed(sums('local > now()'))
    await migrate(db, [View], steps('DROP VIEW past', 'ALTER TABLE sale ALTER local TYPE timestamptz'))
    expect((await tick()).mode).to.equal('incremental')
  })

  it('is refused where the clock would change every row each time, with the expression and the way out', async () => {
    const db = await createDatabase(`${SALES}; CREATE TYPE moment AS (at timestamptz, n int);
      CREATE VIEW worded AS SELECT id, 'tomorrow' AS word FROM sale`)
    for (const [query, names] of Object.entries({
      'SELECT id, now() AS "updatedAt" FROM shop': ['now()', 'lastRefresh'],
      'SELECT id, now() - at AS age FROM sale': ['(now() - ', 'date_trunc'],
      'SELECT shop_id AS id FROM sale GROUP BY 1 HAVING max(at) > now()': ['at) > now()'],
      "SELECT s.id FROM shop s LEFT JOIN sale x ON x.shop_id = s.id WHERE coalesce(x.at, '2100-01-01') > now()":
        ['COALESCE(x.at'],
      [sums('local::time > current_time')]: ['timetz(time without time zone)'],
      ["SELECT id, at::timetz AT TIME ZONE 'Europe/Berlin' FROM sale"]: [
        'timezone(text,time with time zone)',
      ],
      [sums("at >= 'today 06:00'::text::timestamptz")]: ["'today 06:00'"],
      [sums("at <@ '[yesterday,now)'::text::tstzrange")]: ["'[yesterday,now)'"],
      [sums("at < ANY ('{now}'::text[]::timestamptz[])")]: ["'{now}'"],
      "SELECT id, format('tomorrow %s', local::time)::timestamp AS next FROM sale": ["'tomorrow %s'"],
      "SELECT id, word::date FROM (SELECT id, 'Today'::text AS word FROM sale) s": ["'Today'"],
      "SELECT id, to_char(local, 'HH24:MI')::timetz FROM sale": ['from text to timetz'],
      'SELECT id, local::time FROM sale UNION ALL SELECT id, at::timetz FROM sale': ['time and timetz'],
      [`SELECT id, due FROM sale, jsonb_to_record('{"due": "now"}') r(due timestamptz)`]: ['"now"'],
      [sums("at >= 'today 06:00 Europe/Berlin'::text::timestamptz")]: ["'today 06:00 Europe/Berlin'"],
      [sums("at <@ '[-infinity,now]'::text::tstzrange")]: ["'[-infinity,now]'"],
      "SELECT id, ('(now,1)'::text::moment).at FROM sale": ["'(now,1)'"],
      'SELECT id, word::date FROM worded': ["'tomorrow'"],
      "SELECT id, due FROM sale, jsonb_to_record(jsonb_build_object('due', 'now')) r(due date)": ["'now'"],
      "SELECT id, due FROM sale, xmltable('/a' PASSING xml '<a>now</a>' COLUMNS due date PATH '.')": ['now'],
      [sums('at > clock_timestamp()')]: ['clock_timestamp()'],
      [sums('at > statement_timestamp()')]: ['statement_timestamp()'],
    })) {
      const dataSource = await db.open({ entities: [incremental('v', query)] })
      for (const verb of ['plan', 'sync']) {
        const { message } = await failure(pgViews(dataSource)[verb](), 'INVALID_DECLARATION')
        for (const name of [...names, 'or remove incremental']) expect(message).to.contain(name)
      }
      await dataSource.destroy()
    }
    expect(await parts(db)).to.deep.equal([])
  })
})
