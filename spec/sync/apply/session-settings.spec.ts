import { expect } from 'chai'
import { belongings } from '../../support/catalog'
import { refusal } from '../../support/failure'
import { migrate, RETYPE, steps } from '../../support/migrating'
import { deploy, handle, itemDatabase, matview, synced } from '../../support/views'

const SWAP = { swap: true }

describe('a rebuilt view means what the old one meant', () => {
  let db
  beforeEach(async () => (db = await itemDatabase()))

  for (const [setting, constant] of [
    ['extra_float_digits=0', "'52.520008'::real"],
    ['DateStyle=SQL,DMY -c TimeZone=Asia/Kolkata', "timestamptz '2024-01-02 00:00+05:30'"],
    ['IntervalStyle=sql_standard', "interval '-1 day +2 hours'"],
    ['array_nulls=off', "'{a,NULL}'::text[]"],
    ['standard_conforming_strings=off', "'a\\b'::text"],
  ]) {
    it(`keeps ${constant} under ${setting}`, async () => {
      const entities = [matview('a', 'SELECT id, price FROM item')]
      await deploy(db, entities)
      await db.rows(`CREATE VIEW above AS SELECT price, ${constant} AS constant FROM a`)
      const constants = () => db.column('SELECT constant::text FROM above')
      const [before, options] = [await constants(), { extra: { options: `-c ${setting}` } }]
      await (await synced(db, entities, options)).refresh('a', SWAP)
      await migrate(db, entities, steps(RETYPE), options)
      expect(await constants()).to.deep.equal(before)
    })
  }

  describe('where it joins by an operator that is off the search path', () => {
    const entities = [matview('a', 'SELECT id, price, email FROM item')]
    const onPath = { extra: { options: '-c search_path=public,extensions' } }
    beforeEach(async () => {
      await db.rows(`CREATE SCHEMA extensions; CREATE EXTENSION citext SCHEMA extensions; SET search_path = public, extensions;
        ALTER TABLE item ADD email citext DEFAULT 'Ann@example.org'; CREATE TABLE known AS SELECT 'ann@example.org'::citext AS email`)
      await deploy(db, entities)
      await db.rows(
        "CREATE VIEW mailing AS SELECT id, price FROM a JOIN known USING (email) WHERE NOT email = ''",
      )
    })

    for (const [how, rebuild] of Object.entries({
      'a swap': async (options) => (await handle(db, entities, options)).refresh('a', SWAP),
      'a migration': (options) => migrate(db, entities, steps(RETYPE), options),
    })) {
      it(`keeps that operator in ${how}, in a view, an index and a policy`, async () => {
        const reader = await db.createRole()
        await db.rows(`CREATE INDEX others ON a (id) WHERE email IS DISTINCT FROM 'ann@example.org';
          CREATE TABLE doc AS SELECT 1 AS id; ALTER TABLE doc ENABLE ROW LEVEL SECURITY; GRANT SELECT ON doc, a, known TO ${reader};
          CREATE POLICY unknown ON doc USING (id NOT IN (SELECT id FROM a JOIN known USING (email)))`)
        const before = await belongings(db, 'a')
        await rebuild({})
        const visible = (await (await db.connect(reader)).query('TABLE doc')).rows
        expect([
          await db.column('SELECT id FROM mailing ORDER BY 1'),
          visible,
          await belongings(db, 'a'),
        ]).to.deep.equal([[1, 2, 3], [], before])
      })

      it(`refuses ${how} under a path that would give a view that operator`, async () => {
        await db.rows(`RESET search_path; CREATE VIEW exact AS SELECT id, price FROM a JOIN known USING (email);
          CREATE TABLE migrations (id serial, timestamp bigint, name text)`)
        const error = await refusal(db, () => rebuild(onPath), 'WOULD_LOSE_OBJECT')
        expect(error.message).to.match(/public.exact.*operator extensions.=.*search_path/)
      })
    }
  })
})
