import { expect } from 'chai'
import { createDatabase } from '../support/database'
import { describeOn } from '../support/describe-on'
import { expectExact, incremental } from '../support/incremental'
import { migration, migrator, synced } from '../support/views'

const PLACES = `CREATE EXTENSION postgis;
  CREATE TABLE shop (id int PRIMARY KEY, area geometry NOT NULL);
  CREATE TABLE visit (id int PRIMARY KEY, shop_id int NOT NULL, place geometry NOT NULL);
  CREATE INDEX ON visit (shop_id);
  INSERT INTO shop SELECT n, ST_MakeEnvelope(n, 0, n + 5, 5) FROM generate_series(1, 20) n;
  INSERT INTO visit SELECT n, n % 20 + 1, ST_Point(n % 23, n % 7) FROM generate_series(1, 200) n`

const counting = (condition) =>
  `SELECT s.id, count(*) AS visits FROM shop s JOIN visit v ON ${condition} GROUP BY 1`

const QUERIES = {
  intersecting: counting('v.shop_id = s.id AND ST_Intersects(s.area, v.place)'),
  near: counting('v.shop_id = s.id AND ST_DWithin(s.area::geography, v.place::geography, 100000)'),
  collected: `SELECT shop_id AS id, ST_Collect(place ORDER BY id) AS places, ST_Area(ST_Union(ST_Buffer(place, 1)))::int AS area,
    ST_Extent(place)::text AS extent FROM visit GROUP BY 1`,
  untied: counting('ST_Intersects(s.area, v.place)'),
}

describeOn('PostGIS', 'PGVIEWS_TEST_POSTGIS_URL', () => {
  it('refreshes by key past its functions and aggregates, also after a retype', async () => {
    const db = await createDatabase(PLACES)
    const classes = Object.entries(QUERIES).map(([name, sql]) => incremental(name, sql))
    const views = await synced(db, classes)
    const moveAndRefresh = async (id) => {
      await db.rows('UPDATE visit SET place = ST_Point(shop_id + 1, 1) WHERE id = $1', [id])
      const modes = Object.fromEntries((await views.refresh()).map(({ name, mode }) => [name, mode]))
      expect(modes).to.deep.equal({
        intersecting: 'incremental',
        near: 'incremental',
        collected: 'incremental',
        untied: 'full',
      })
      for (const [name, sql] of Object.entries(QUERIES)) await expectExact(db, name, sql)
    }
    await moveAndRefresh(55)
    const retype = migration('ALTER TABLE visit ALTER place TYPE geometry(Point)')
    await (await migrator(db, classes, [retype])).runMigrations()
    await moveAndRefresh(76)
  })
})
