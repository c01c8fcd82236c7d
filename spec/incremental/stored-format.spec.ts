import { expect } from 'chai'
import { createDatabase } from '../support/database'
import { expectExact, incremental, parts } from '../support/incremental'
import { handle } from '../support/views'

/** Format 2, without what a release may write anew: the recipe, and the triggers with their code. */
const STORED = `
  CREATE TABLE sale (shop int, amount int); CREATE INDEX ON sale (shop); INSERT INTO sale VALUES (1, 5), (2, 7);
  CREATE VIEW pgviews_query_v_0123456789 AS SELECT shop AS id, sum(amount) FROM sale GROUP BY 1;
  CREATE TABLE pgviews_rows_v_0123456789 AS TABLE pgviews_query_v_0123456789;
  CREATE VIEW v AS SELECT * FROM (SELECT id, sum FROM pgviews_rows_v_0123456789) stored
    WHERE 'pgviews_query_v_0123456789'::regclass IS NOT NULL;
  CREATE TABLE pgviews_log_sale_0123456789 (everything boolean, c1 int);
  COMMENT ON VIEW pgviews_query_v_0123456789 IS
    '{"key":["id"],"logs":["pgviews_log_sale_0123456789"],"populated":true,"settings":{"TimeZone":"UTC"}}';
  CREATE TABLE pgviews_metadata (schema text NOT NULL, name text NOT NULL, format integer NOT NULL, managed boolean NOT NULL,
    indexes text[] NOT NULL, refreshed_at timestamptz, down jsonb, fingerprint jsonb, PRIMARY KEY (schema, name));
  INSERT INTO pgviews_metadata VALUES ('public', 'v', 2, true, '{}', '2025-01-01Z');
  INSERT INTO sale VALUES (1, 1); INSERT INTO pgviews_log_sale_0123456789 (c1) VALUES (1)`

describe('a stored incremental view', () => {
  it('opens whole in format 2', async () => {
    const query = 'SELECT shop AS id, sum(amount) FROM sale GROUP BY 1'
    const db = await createDatabase(STORED)
    const views = await handle(db, [incremental('v', query)])
    expect((await views.status())[0].incremental).to.deep.include({ key: ['id'], pending: 1 })
    expect((await views.refresh())[0]).to.include({ changedKeys: 1 })
    await views.sync()
    await views.refresh()
    await db.rows('INSERT INTO sale VALUES (3, 1)')
    expect((await views.refresh())[0]).to.include({ mode: 'incremental', changedKeys: 1 })
    await expectExact(db, 'v', query)
    expect(await parts(db)).to.include('pgviews_rows_v_0123456789')
  })
})
