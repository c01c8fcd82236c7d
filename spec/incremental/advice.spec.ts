import { expect } from 'chai'
import { pgViews } from 'pgviews-typeorm'
import { createDatabase } from '../support/database'
import { incremental, SHOP, SPEND, watch } from '../support/incremental'
import { configFile, createProject } from '../support/project'
import { matview } from '../support/views'

const adviceOf = async ({ views }) => (await views.status()).at(-1).advice

/** Runs each statement that is advised, and gives the advice that is left. */
async function follow(view) {
  for (const { sql } of await adviceOf(view)) if (sql) await view.db.rows(sql)
  return adviceOf(view)
}

describe('the advice for an incremental view', () => {
  it('is empty if nothing is amiss, as for any other view', async () => {
    const db = await createDatabase(SHOP)
    const views = pgViews(await db.open({ entities: [incremental('v', SPEND), matview('m', SPEND)] }))
    expect((await views.status()).map(({ advice }) => advice)).to.deep.equal([[], []])
    await views.sync()
    expect((await views.status()).map(({ advice }) => advice)).to.deep.equal([[], []])
  })

  it("names each missing index, as the sync's reason does, and following it ties every table", async () => {
    const setup = `CREATE SCHEMA "Bank"; CREATE TABLE "Bank".account (id int PRIMARY KEY, name text);
      CREATE TABLE "Bank"."order" (id int PRIMARY KEY, "payerId" int, "to" int); INSERT INTO "Bank".account VALUES (1, 'a')`
    const query = `SELECT t.id, a.name AS payer, b.name AS payee FROM "Bank"."order" t
      JOIN "Bank".account a ON a.id = t."payerId" JOIN "Bank".account b ON b.id = t."to"`
    const view = await watch(query, { setup })
    const advice = await adviceOf(view)
    expect(advice).to.have.length(2)
    for (const { text } of advice) expect(view.synced.reason).to.contain(text)
    expect([await follow(view), (await view.state()).untied]).to.deep.equal([[], []])
    expect(await view.after(`UPDATE "Bank".account SET name = 'b'`)).to.equal('incremental')
  })

  it('is printed by the command status, with statements that run as printed', async () => {
    const db = await createDatabase(`${SHOP} DROP INDEX orders_customer`)
    const declared = { Spend: { sql: SPEND, materialized: true, incremental: { key: 'id' } } }
    const { cli } = createProject({ 'ormconfig.js': configFile(db.url, declared) })
    const adviceLines = async () => (await cli('status')).stdout.trim().split('\n').slice(3)
    await cli('sync')
    const [text, sql] = await adviceLines()
    const [{ advice }] = JSON.parse((await cli('status', '--json')).stdout)
    expect([text, sql]).to.deep.equal([`public.spend: ${advice[0].text}`, `  ${advice[0].sql};`])
    await db.rows(sql)
    expect(await adviceLines()).to.deep.equal([])
  })

  it('names the index for the column of a window', async () => {
    const setup = 'CREATE TABLE sale (id int PRIMARY KEY, at timestamp)'
    const view = await watch("SELECT id FROM sale WHERE at > now() - interval '1 day'", { setup })
    expect((await adviceOf(view)).map(({ sql }) => sql)).to.deep.equal([
      'CREATE INDEX ON "public"."sale" (at)',
    ])
    expect(await follow(view)).to.deep.equal([])
  })

  it('takes the index of a domain for its window, and names a rounded clock', async () => {
    const setup = `CREATE DOMAIN moment AS timestamptz; CREATE TABLE sale (id int PRIMARY KEY, at moment);
      CREATE INDEX ON sale (at)`
    const advice = await adviceOf(
      await watch('SELECT id, current_date FROM sale WHERE at > now()', { setup }),
    )
    expect(advice.map(({ text }) => text.split(',')[0])).to.deep.equal([
      'each new value of CURRENT_DATE recomputes everything',
    ])
  })

  it('is to compare the bare column where a window cannot have an index', async () => {
    const setup = 'CREATE TABLE sale (id int PRIMARY KEY, at timestamptz)'
    const [left] = await follow(await watch('SELECT id FROM sale WHERE at::date = current_date', { setup }))
    expect(left.text).to.contain('compare the bare column')
  })

  it('gives a statement for an expression only if this server can index it', async () => {
    const setup = 'CREATE TABLE sale (at timestamptz, total int)'
    const byDay = (day) => watch(`SELECT ${day} AS id, sum(total) FROM sale GROUP BY 1`, { setup })
    const [left] = await follow(await byDay("date_trunc('day', at)"))
    expect(left).to.include({ sql: null })
    expect(left.text).to.contain('AT TIME ZONE')
    expect(await follow(await byDay("(at AT TIME ZONE 'UTC')::date"))).to.deep.equal([])

    const zoned = await byDay("date_trunc('day', at, 'UTC')")
    const isIndexable = await zoned.db.value(`SELECT provolatile = 'i' FROM pg_proc
      WHERE oid = 'date_trunc(text, timestamptz, text)'::regprocedure`)
    expect(await follow(zoned)).to.have.length(isIndexable ? 0 : 1)
  })

  it('gives an index on a declared view as an option of its class', async () => {
    const db = await createDatabase(SHOP)
    const declare = async (options) => {
      const low = incremental('low', 'SELECT id, customer_id FROM orders', options)
      const top = incremental('top', 'SELECT customer_id AS id, count(*) FROM low GROUP BY 1')
      const views = pgViews(await db.open({ entities: [low, top] }))
      await views.sync()
      return adviceOf({ views })
    }
    const [{ text, sql }] = await declare({})
    expect([sql, /add indexes: (.*) to/.exec(text)[1]]).to.deep.equal([null, '[{ on: "customer_id" }]'])
    expect(await declare({ indexes: [{ on: 'customer_id' }] })).to.deep.equal([])
  })

  it('names an untied table, and triggers that are off', async () => {
    const view = await watch('SELECT id, (SELECT count(*) FROM orders) FROM customer')
    await view.db.rows('ALTER TABLE customer DISABLE TRIGGER USER')
    const [triggers, untied] = await adviceOf(view)
    expect(triggers.text).to.contain('until a sync has run')
    expect(untied.text).to.contain('public.orders is untied')
  })
})
