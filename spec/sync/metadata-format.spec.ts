import { expect } from 'chai'
import { belongings, indexesOf } from '../support/catalog'
import { handle, itemDatabase, matview, statuses } from '../support/views'

// As format 1 wrote it. Later releases must open this, so it is never edited.
const FORMAT_1 = (owner) => `
  CREATE TABLE pgviews_metadata (
    schema text NOT NULL, name text NOT NULL, format integer NOT NULL, managed boolean NOT NULL,
    indexes text[] NOT NULL, refreshed_at timestamptz, down jsonb, PRIMARY KEY (schema, name));
  CREATE MATERIALIZED VIEW kept AS SELECT id FROM item; CREATE INDEX retired ON kept (id); CREATE VIEW orphan AS SELECT 1;
  INSERT INTO pgviews_metadata VALUES
    ('public', 'kept', 1, true, '{retired}', '2026-01-02T03:04:05Z', NULL),
    ('public', 'orphan', 1, true, '{}', NULL, NULL),
    ('public', 'lifted', 1, true, '{}', NULL, $json$ {
      "oid": "16400", "schema": "public", "name": "lifted", "key": "\\"public\\".\\"lifted\\"",
      "materialized": true, "populated": true, "owner": "${owner}", "mayAct": true, "options": ["fillfactor=70"],
      "reads": ["\\"public\\".\\"item\\""], "holdsRowsOf": [], "definition": " SELECT id, gone FROM public.item",
      "columns": [{ "name": "id", "type": "integer", "collation": null }, { "name": "gone", "type": "integer", "collation": null }],
      "indexes": [{ "name": "by_hand", "unique": true, "body": "USING btree (id)", "where": null, "tablespace": null, "valid": true }],
      "tablespace": null, "accessMethod": "heap", "hasAcl": true, "dependents": [],
      "grants": [
        { "column": null, "grantee": "${owner}", "grantor": "${owner}", "privilege": "SELECT", "grantable": false },
        { "column": "id", "grantee": null, "grantor": "${owner}", "privilege": "SELECT", "grantable": false }],
      "attachments": [{ "kind": "note", "what": "the comment on MATERIALIZED VIEW public.lifted",
        "sql": "COMMENT ON MATERIALIZED VIEW public.lifted IS 'noted'", "column": null, "index": null }]
    } $json$)`

describe('pgviews_metadata', () => {
  it('opens whole in format 1', async () => {
    const db = await itemDatabase()
    const owner = await db.value('SELECT current_user')
    await db.rows(FORMAT_1(owner))
    const views = await handle(db, [
      matview('kept', 'SELECT id FROM item'),
      matview('lifted', 'SELECT id FROM item'),
    ])
    expect((await views.status())[0].lastRefresh).to.deep.equal(new Date('2026-01-02T03:04:05Z'))
    expect(statuses(await views.sync())).to.deep.equal({
      kept: 'UPDATED',
      lifted: 'CREATED',
      orphan: 'ORPHANED',
    })
    expect([await indexesOf(db, 'kept'), await indexesOf(db, 'lifted')]).to.deep.equal([
      {},
      { by_hand: 'UNIQUE btree (id)' },
    ])
    expect(await belongings(db, 'lifted')).to.deep.include({
      grants: [`${owner}=r/${owner}`],
      column_grants: [`(id,=r/${owner})`],
      options: ['fillfactor=70'],
      comments: ['(public.lifted,noted)'],
    })
  })
})
