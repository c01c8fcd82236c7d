import { expect } from 'chai'
import { serverVersion } from '../support/catalog'
import { failure } from '../support/failure'
import { incremental } from '../support/incremental'
import { deploy, handle, itemDatabase, matview, recordingLogger, synced, view } from '../support/views'

describe('no role gains a right', () => {
  let db, role, logger
  beforeEach(async () => {
    db = await itemDatabase()
    ;[role, logger] = [await db.createRole(), recordingLogger()]
    await db.rows(`GRANT ALL ON SCHEMA public TO ${role}; ALTER TABLE item OWNER TO ${role}`)
  })
  const asRole = (entities) => handle(db, entities, { url: db.urlFor(role), logger })
  const isRecorded = () => db.value('SELECT refreshed_at IS NOT NULL FROM pgviews_metadata')

  it('from default privileges on a new pgviews_metadata, but to read it and record a refresh', async () => {
    await db.rows(`ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO ${role}, PUBLIC`)
    const entities = [matview('stored', 'TABLE item', { withData: false })]
    await deploy(db, entities, {}, { logger })
    const stranger = await db.connect(role)
    for (const sql of [
      "UPDATE pgviews_metadata SET down = '{}'",
      "INSERT INTO pgviews_metadata VALUES ('a', 'b', 1, true, '{}')",
      'DELETE FROM pgviews_metadata',
      'CREATE TRIGGER t BEFORE UPDATE ON pgviews_metadata EXECUTE FUNCTION suppress_redundant_updates_trigger()',
    ])
      expect((await failure(stranger.query(sql))).code, sql).to.equal('42501')
    await db.rows(`ALTER MATERIALIZED VIEW stored OWNER TO ${role}`)
    await (await asRole(entities)).refresh()
    expect([await isRecorded(), logger.text()]).to.deep.equal([true, ''])
  })

  it('unnoticed from an existing one, whose warning has the REVOKE', async () => {
    const declare = (n) => [view('priced', `SELECT ${n} AS n`)]
    await deploy(db, declare(1))
    await db.rows(`GRANT UPDATE (down) ON pgviews_metadata TO ${role}`)
    await deploy(db, declare(2), {}, { logger })
    await db.rows(/run: (REVOKE .*)/.exec(logger.messages.pop())[1])
    await deploy(db, declare(3), {}, { logger })
    await db.rows(`GRANT ALL ON pgviews_metadata TO ${role}; ALTER VIEW priced OWNER TO ${role}`)
    await deploy(db, declare(4), {}, { logger })
    expect(logger.messages).to.deep.equal([])
  })

  for (const [what, sql] of Object.entries({
    'no right on it': () => '',
    'row-level security': () =>
      `GRANT ALL ON pgviews_metadata TO ${role}; ALTER TABLE pgviews_metadata ENABLE ROW LEVEL SECURITY`,
  })) {
    for (const [mode, declare] of Object.entries({ plain: matview, swap: matview, incremental })) {
      it(`and one with ${what} still refreshes, unrecorded: ${mode}`, async () => {
        const entities = [declare('stored', 'TABLE item')]
        await deploy(db, entities)
        await db.rows(`ALTER TABLE stored OWNER TO ${role}`)
        await (await synced(db, entities)).refresh()
        await db.rows(
          `UPDATE pgviews_metadata SET refreshed_at = NULL; DELETE FROM item WHERE id > 1; ${sql()}`,
        )
        const [views, swap] = [await asRole(entities), mode === 'swap']
        await views.refresh(undefined, { swap })
        expect([await db.column('SELECT id FROM stored'), await isRecorded(), logger.text()]).to.deep.equal([
          [1],
          false,
          '',
        ])

        await views.refresh(undefined, { swap, maxAge: 60_000 })
        await db.rows(
          `${/run: (GRANT .*)/.exec(logger.text())[1]}; CREATE POLICY anyone ON pgviews_metadata USING (true)`,
        )
        await views.refresh(undefined, { swap })
        expect((await views.refresh(undefined, { swap, maxAge: 60_000 }))[0].mode).to.equal('skipped')
      })
    }
  }

  it("unnoticed when a superuser refreshes another role's incremental view", async () => {
    const entities = [incremental('stored', 'TABLE item')]
    await (await asRole(entities)).sync()
    const views = await handle(db, entities, { logger })
    await views.refresh()
    await views.refresh()
    expect(logger.messages).to.have.length(1)
    expect(logger.text()).to.contain(role).and.contain('superuser')
  })

  it("by advice to join a superuser's role", async () => {
    await deploy(db, [incremental('stored', 'TABLE item')])
    await db.rows(`GRANT ALL ON pgviews_metadata TO ${role}`)
    const views = await asRole([incremental('stored', 'SELECT id FROM item')])
    for (const action of [() => views.refresh(), () => views.sync()])
      expect((await failure(action)).message).to.not.match(/member|grant/i)
  })

  it('or hopes for one from MAINTAIN on an incremental view', async function () {
    if ((await serverVersion(db)) < 17) this.skip()
    const grants = { [role]: ['MAINTAIN'] }
    await deploy(
      db,
      [incremental('keyed', 'TABLE item', { grants }), matview('whole', 'TABLE item', { grants })],
      {},
      { logger },
    )
    expect(logger.messages.map((line) => /keyed.*MAINTAIN/.test(line))).to.deep.equal([true])
  })

  it('that a listed role has passed on to another, down a chain', async () => {
    const [second, third] = [await db.createRole(), await db.createRole()]
    await deploy(db, [view('priced', 'TABLE item')])
    await db.rows(`GRANT SELECT ON priced TO ${role} WITH GRANT OPTION; GRANT USAGE ON SCHEMA public TO PUBLIC;
      SET ROLE ${role}; GRANT SELECT ON priced TO ${second} WITH GRANT OPTION; GRANT SELECT (id) ON priced TO ${second};
      SET ROLE ${second}; GRANT SELECT (price) ON priced TO ${third}; RESET ROLE`)
    await deploy(db, [
      view('priced', 'TABLE item', { grants: { [role]: ['SELECT'], [second]: [], [third]: [] } }),
    ])
    const mayRead = (one) => db.value("SELECT has_any_column_privilege($1, 'priced', 'SELECT')", [one])
    expect([await mayRead(role), await mayRead(second), await mayRead(third)]).to.deep.equal([
      true,
      false,
      false,
    ])
  })
})
