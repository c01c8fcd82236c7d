import { expect } from 'chai'
import { serverVersion } from '../../support/catalog'
import { failure, refusal } from '../../support/failure'
import { migrate, MODES, steps } from '../../support/migrating'
import { createDatabase } from '../../support/database'
import { deploy, handle, matview, synced } from '../../support/views'

describe('what is made again from its text', () => {
  describe('after a migration drops a column', () => {
    const EMAIL = `CREATE TABLE email (id int, email text, count int, to_json text, token text);
      INSERT INTO email VALUES (1, 'address', 42, 'json', 'private');`

    for (const [column, query] of [
      ['email', 'SELECT id, email FROM email'],
      ['email', 'SELECT id FROM email WHERE email IS NOT NULL'],
      ['count', 'SELECT email.count FROM email, (VALUES (1)) other'],
      ['to_json', 'SELECT e.to_json FROM email e, email other'],
      ['email', 'SELECT b FROM email e (a, b)'],
    ]) {
      it(`is refused if it would read something else: ${query}`, async () => {
        const db = await createDatabase(`${EMAIL} CREATE VIEW report AS ${query}`)
        const drop = () => migrate(db, [], steps(`ALTER TABLE email DROP ${column}`))
        expect((await refusal(db, drop, 'WOULD_LOSE_OBJECT')).message).to.contain('public.report')
      })
    }

    for (const column of ['to_json', 'count']) {
      it(`names the column ${column}`, async () => {
        const db = await createDatabase(
          `${EMAIL} CREATE VIEW report AS SELECT e.id, e.${column} FROM email e, email other`,
        )
        const error = await failure(migrate(db, [], steps(`ALTER TABLE email DROP ${column}`)))
        expect([error.column, error.message.includes(`"${column}"`)]).to.deep.equal([column, true])
      })
    }

    for (const transaction of MODES.slice(0, 2)) {
      it(`waits for a column that takes its place, in mode ${transaction}`, async () => {
        const db = await createDatabase(`${EMAIL} CREATE VIEW report AS SELECT id, email FROM email`)
        const swap = steps('ALTER TABLE email DROP email', 'ALTER TABLE email RENAME token TO email')
        await migrate(db, [], swap, { transaction })
        expect(await db.rows('TABLE report')).to.deep.equal([{ id: 1, email: 'private' }])
      })
    }

    it('is refused if another column has taken the name of one that it read', async () => {
      const db = await createDatabase(`${EMAIL} CREATE VIEW report AS SELECT id, email FROM email`)
      const block = `DO $$ BEGIN ALTER TABLE email ALTER id TYPE bigint; ALTER TABLE email RENAME email TO old;
        ALTER TABLE email RENAME token TO email; END $$`
      expect((await refusal(db, () => migrate(db, [], steps(block)), 'WOULD_LOSE_OBJECT')).column).to.equal(
        'email',
      )
    })

    it('allows for a rename behind an alias, and for a column that it does not read', async () => {
      const db = await createDatabase(`${EMAIL} CREATE VIEW report AS SELECT a, b FROM email e (a, b)`)
      const retype = (type) => `ALTER TABLE email ALTER id TYPE ${type}`
      const up = steps(
        retype('bigint'),
        'ALTER TABLE email RENAME email TO mail',
        'ALTER TABLE email DROP token',
        retype('int'),
      )
      await migrate(db, [], up)
      expect(await db.rows('TABLE report')).to.deep.equal([{ a: 1, b: 'address' }])
    })
  })

  describe("after a table's columns move", () => {
    it('is kept if a cast in its FROM gives no row', async () => {
      const db = await createDatabase(`CREATE TABLE pay AS SELECT 0 AS unused, 100 AS net, 19 AS tax;
        CREATE VIEW hand AS SELECT p.net, label FROM pay p, CAST(p.tax AS text) label`)
      await migrate(db, [], steps('ALTER TABLE pay DROP unused, ALTER net TYPE numeric'))
      expect(await db.rows('TABLE hand')).to.deep.equal([{ net: '100', label: '19' }])
    })

    for (const source of [
      'checked() c',
      'pay p, CAST(p AS pay) c',
      'pay p, CAST(p AS valid) c',
      '(SELECT s FROM (SELECT p FROM pay p) s) t, CAST((t.s).p AS pay) c',
    ]) {
      it(`is refused if it reads from ${source}`, async function () {
        const db = await createDatabase(`
          CREATE TABLE pay AS SELECT 100 AS net, 19 AS tax; CREATE DOMAIN valid AS pay CHECK (VALUE IS NOT NULL);
          CREATE FUNCTION checked() RETURNS SETOF valid LANGUAGE sql AS 'SELECT p::valid FROM pay p';
          CREATE VIEW hand AS SELECT c.net, c.tax FROM ${source}`)
        // PostgreSQL 14 lets the drop through, so the view never steps aside.
        if ((await serverVersion(db)) < 15) this.skip()
        const move = steps(
          'ALTER TABLE pay ADD moved int',
          'UPDATE pay SET moved = net',
          'ALTER TABLE pay DROP net',
          'ALTER TABLE pay RENAME moved TO net',
        )
        const { message } = await refusal(db, () => migrate(db, [], move), 'WOULD_LOSE_OBJECT')
        expect(message).to.contain('by a position')
      })
    }
  })

  describe("after a view's columns move", () => {
    const declare = (columns) => [matview('membership', `SELECT ${columns} FROM member`)]
    const MINE =
      "CREATE FUNCTION mine() RETURNS SETOF membership LANGUAGE sql AS 'SELECT * FROM public.membership';"
    let db
    beforeEach(async () => {
      db = await createDatabase(
        'CREATE TABLE member AS SELECT 1 AS org, 2 AS person; CREATE TABLE doc (org int, person int)',
      )
      await deploy(db, declare('org, person'))
    })

    for (const [what, sql] of Object.entries({
      'policy own': `${MINE} CREATE POLICY own ON doc USING (org IN (SELECT org FROM mine()))`,
      'public.both_columns': `${MINE} CREATE VIEW both_columns AS SELECT org - person AS difference FROM mine()`,
      'policy pairs': `${MINE} CREATE POLICY pairs ON doc USING ((org, person) IN (SELECT org, person FROM mine()))`,
      'public.same_names': `${MINE} CREATE VIEW same_names AS SELECT m.org, m.person FROM mine() m, membership`,
      'public.joined': 'CREATE VIEW joined AS SELECT a, b FROM (membership CROSS JOIN doc d (c, e)) j (a, b)',
      'function public.queried': `CREATE FUNCTION queried() RETURNS SETOF membership LANGUAGE plpgsql
        AS 'BEGIN RETURN QUERY SELECT org, count(*)::int FROM membership GROUP BY 1; END'`,
      'public.aliased': 'CREATE VIEW aliased AS SELECT a - b AS difference FROM membership m (a, b)',
      'public.renamed': `${MINE} CREATE VIEW renamed AS SELECT o FROM mine() m (o), membership`,
      'public.unnested':
        'CREATE VIEW unnested AS SELECT u.org FROM unnest(ARRAY(SELECT m FROM membership m)) u',
      'public.built_literal': `CREATE VIEW built_literal AS SELECT (('{"(1,2)"}'::membership[])[1]).org`,
      'public.built_argument': `CREATE FUNCTION org_of(m membership) RETURNS int RETURN (m).org;
        CREATE VIEW built_argument AS SELECT org_of(ROW(1, 2))`,
      'function public.built_result': 'CREATE FUNCTION built_result() RETURNS membership RETURN ROW(1, 2)',
      'function public.listed_by_write': `CREATE FUNCTION listed_by_write() RETURNS SETOF membership
        BEGIN ATOMIC UPDATE member SET org = org RETURNING org, person; END`,
      'public.built': 'CREATE VIEW built AS SELECT (ROW(1, 2)::membership).org',
      'function public.everyone':
        'CREATE FUNCTION everyone() RETURNS SETOF membership BEGIN ATOMIC TABLE membership; END',
      'function public.listed':
        "CREATE FUNCTION listed() RETURNS SETOF membership LANGUAGE sql AS 'SELECT org, person FROM membership'",
    })) {
      it(`is refused, by a plan too: ${what}`, async () => {
        await db.rows(sql)
        const views = await handle(db, declare('person, org'))
        for (const verb of ['plan', 'sync']) {
          const { message } = await refusal(db, () => views[verb](), 'WOULD_LOSE_OBJECT')
          expect(message)
            .to.contain(what)
            .and.match(/column "(org|person)"/)
        }
        expect(await deploy(db, declare('org, person, 3 AS role'), {}).catch(({ code }) => code)).to.satisfy(
          // Those that list all of a row's columns cannot take a new one either.
          (outcome) =>
            /everyone|listed|built/.test(what)
              ? outcome === 'WOULD_LOSE_OBJECT'
              : outcome.membership === 'UPDATED',
        )
      })
    }

    it("is refused if another view's columns move the other way", async () => {
      const both = (first, second) => [...declare(first), matview('mirror', `SELECT ${second} FROM member`)]
      await deploy(db, both('org, person', 'person, org'))
      await db.rows('CREATE VIEW pairs AS SELECT * FROM membership m (a, b), mirror o (c, d)')
      await refusal(db, () => deploy(db, both('person, org', 'org, person')), 'WOULD_LOSE_OBJECT')
    })

    it('is kept where it passes rows to a function, or selects * from a CTE', async () => {
      await db.rows(`CREATE FUNCTION seats(m membership) RETURNS bigint RETURN (SELECT count(*) FROM generate_series(1, (m).person));
        CREATE VIEW seated AS SELECT seats(m) FROM membership m;
        CREATE FUNCTION through() RETURNS SETOF membership LANGUAGE sql AS 'WITH m AS (TABLE membership) TABLE m'`)
      await deploy(db, declare('0 AS id, person, org'))
      expect(await db.rows('SELECT seats::int, org FROM seated, through()')).to.deep.equal([
        { seats: 2, org: 1 },
      ])
    })

    it('is kept where it goes by names', async () => {
      await db.rows(`${MINE} CREATE VIEW named AS SELECT org, n FROM membership, generate_series(5, 5) WITH ORDINALITY g (n, o);
        CREATE FUNCTION whole() RETURNS SETOF membership LANGUAGE sql AS 'SELECT m FROM membership m WHERE org > 0';
        CREATE POLICY own ON doc USING (org IN (SELECT org FROM membership))`)
      await deploy(db, declare('person, org'))
      expect(await db.rows('SELECT named.*, person FROM named, mine()')).to.deep.equal([
        { org: 1, n: 5, person: 2 },
      ])
    })
  })

  it("may be a function that relies on its callers' search path, in a swap, a sync and a migration", async () => {
    const db = await createDatabase('CREATE TABLE item AS SELECT 1 AS id')
    const declare = (sql = 'TABLE item') => [matview('totals', sql, { schema: 'reports' })]
    const views = await synced(db, declare())
    await db.rows(
      `SET search_path = reports; CREATE FUNCTION listed() RETURNS SETOF totals LANGUAGE sql AS 'TABLE totals'`,
    )
    await views.refresh('totals', { swap: true })
    await deploy(db, declare('SELECT id + 1 AS id FROM item'))
    await migrate(
      db,
      declare('SELECT id + 1 AS id FROM item'),
      steps('ALTER TABLE item ALTER id TYPE smallint'),
    )
    expect(await db.column('SELECT id FROM listed()')).to.deep.equal([2])
  })
})
