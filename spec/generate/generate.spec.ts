import { expect } from 'chai'
import fs from 'node:fs'
import path from 'node:path'
import { catalogState } from '../support/catalog'
import { createDatabase } from '../support/database'
import { adoptingProject } from '../support/generating'
import { configFile } from '../support/project'
import { itemDatabase, statuses } from '../support/views'

const SPEND = `import { PgMaterializedView } from 'pgviews-typeorm'
import { Column, Index, PrimaryColumn, ViewColumn } from 'typeorm'

/** What each item earns. */
@PgMaterializedView({
  name: 'item_sales',
  schema: 'reports',
  comment: 'What each item earns.',
  sql: \`
    SELECT 1 AS item_id,
        CURRENT_DATE AS day,
        'new'::state AS state\`,
  indexes: [
    { name: 'recent', on: 'day DESC', include: ['itemId'], where: '(item_id > 0)' },
  ],
})
@Index('by_item', ['itemId'], { unique: true })
export class ItemSales {
  // A new database will lack what this class does not declare:
  // - the comments on its columns or other parts
  // - the index "loose"

  @PrimaryColumn('int4', { name: 'item_id' })
  itemId!: number

  /** In UTC. */
  @Column('date')
  day!: string | null

  @ViewColumn()
  state!: 'new' | 'sold'
}
`

describe('generate', () => {
  const twoViews = () => itemDatabase('CREATE VIEW alpha AS TABLE item; CREATE VIEW beta AS TABLE item')

  it('writes a class as a person would, and changes nothing in the database', async () => {
    const db = await createDatabase(`CREATE SCHEMA reports; CREATE TYPE state AS ENUM ('new', 'sold');
      CREATE MATERIALIZED VIEW reports.item_sales AS SELECT 1 AS item_id, current_date AS day, 'new'::state AS state;
      CREATE UNIQUE INDEX by_item ON reports.item_sales (item_id);
      CREATE INDEX recent ON reports.item_sales (day DESC) INCLUDE (item_id) WHERE item_id > 0;
      CREATE INDEX loose ON reports.item_sales (state) WITH (fillfactor = 50);
      COMMENT ON MATERIALIZED VIEW reports.item_sales IS 'What each item earns.'; COMMENT ON COLUMN reports.item_sales.day IS 'In UTC.'`)
    const [project, before] = [adoptingProject(db), await catalogState(db)]
    const [{ reason }] = await project.json('generate')
    expect(reason).to.contain('the index loose, so it stays hand-made')
    expect(project.read('src/views/item-sales.ts')).to.equal(SPEND)
    expect(project.read('src/views/index.ts')).to.equal("export { ItemSales } from './item-sales'\n")
    expect(await catalogState(db)).to.deep.equal(before)
  })

  it('leaves out declared views and those of extensions, and takes names and a folder', async () => {
    const db = await twoViews()
    await db.rows(
      'CREATE VIEW gamma AS SELECT 1; CREATE VIEW delta AS SELECT 1; ALTER EXTENSION plpgsql ADD VIEW delta',
    )
    const project = adoptingProject(db, {
      'ormconfig.cjs': configFile(db.url, { gamma: { sql: 'SELECT 1' } }),
    })
    expect(statuses(await project.json('generate', 'public.beta', 'gamma', '--out', 'db'))).to.deep.equal({
      beta: 'GENERATED',
      gamma: 'SKIPPED',
    })
    expect(fs.readdirSync(path.join(project.folder, 'db'))).to.have.members(['beta.ts', 'index.ts'])
    expect(statuses(await project.json('generate'))).to.deep.equal({ alpha: 'GENERATED', beta: 'GENERATED' })
  })

  it('overwrites no file, and adds to an index.ts as that is written', async () => {
    const index = "// mine\r\nexport { Beta } from '../elsewhere'"
    const project = adoptingProject(await twoViews(), {
      'package.json': { type: 'module' },
      'src/views/alpha.ts': '// mine',
      'src/views/index.ts': index,
    })
    expect(statuses(await project.json('generate'))).to.deep.equal({ alpha: 'SKIPPED', beta: 'GENERATED' })
    expect(statuses(await project.json('generate'))).to.deep.equal({ alpha: 'SKIPPED', beta: 'SKIPPED' })
    expect([project.read('src/views/alpha.ts'), project.read('src/views/index.ts')]).to.deep.equal([
      '// mine',
      `${index}\r\nexport { BetaView } from './beta-view.js'\r\n`,
    ])
  })

  it('skips, with the reason, what no class can declare', async () => {
    const db =
      await createDatabase(`CREATE VIEW "app_a.b" AS SELECT 1; CREATE VIEW unprefixed AS SELECT 1; CREATE VIEW app_fine AS SELECT 1 AS id;
      CREATE VIEW app_ring AS SELECT 1 AS id; CREATE VIEW app_back AS TABLE app_ring; CREATE OR REPLACE VIEW app_ring AS TABLE app_back`)
    const project = adoptingProject(db, {}, "entityPrefix: 'app_'")
    const reasons = (await project.json('generate')).map(
      ({ reason }) => /dot|entityPrefix|cycle|^$/.exec(reason)[0],
    )
    expect(reasons).to.deep.equal(['dot', 'entityPrefix', '', 'cycle', 'cycle'])
    await project.compile()
    expect(statuses(await project.json('check'))).to.deep.equal({ app_fine: 'EXISTS' })
  })

  it('skips a view that the deploying role could not sync, or whose print would compare in another way', async () => {
    const db =
      await createDatabase(`GRANT ALL ON SCHEMA public TO PUBLIC; CREATE SCHEMA ext; GRANT USAGE ON SCHEMA ext TO PUBLIC;
      CREATE EXTENSION citext SCHEMA ext; CREATE VIEW ext.theirs AS SELECT 1; SET search_path = public, ext; CREATE TABLE mail (address citext);
      CREATE VIEW joined AS SELECT 1 FROM mail a JOIN mail b USING (address); CREATE VIEW spelt AS SELECT 1 FROM mail a JOIN mail b ON a.address = b.address`)
    const results = await adoptingProject({ url: db.urlFor(await db.createRole()) }).json('generate')
    expect(results.map(({ reason }) => /may not create|operator|^$/.exec(reason)[0])).to.deep.equal([
      'may not create',
      'operator',
      '',
    ])
  })

  it('writes only classes that pass check', async () => {
    const db =
      await createDatabase(`GRANT ALL ON SCHEMA public TO PUBLIC; CREATE SCHEMA closed; CREATE TABLE closed.person (id int);
      CREATE VIEW people AS TABLE closed.person; CREATE TABLE ticket (id int, state varchar(10));
      CREATE MATERIALIZED VIEW board AS TABLE ticket; CREATE INDEX open ON board (id) WHERE state IN ('new', 'open');
      CREATE INDEX flagged ON board ((state IN ('new', 'open')))`)
    const project = adoptingProject({ url: db.urlFor(await db.createRole()) })
    expect((await project.json('generate')).map(({ reason }) => reason)).to.deep.equal([
      'check would fail: PostgreSQL says: permission denied for schema closed',
      '',
    ])
    await project.compile()
    expect(statuses(await project.json('check'))).to.deep.equal({ board: 'EXISTS' })
  })

  it("names what a new database would lack, follows the data source's parsers, and needs only to read", async () => {
    const db =
      await itemDatabase(`CREATE VIEW kept AS SELECT id::bigint, ARRAY[id::bigint] AS ids, price::numeric FROM item;
      ALTER VIEW kept ALTER id SET DEFAULT 1; CREATE RULE "no\ndeletes" AS ON DELETE TO kept DO INSTEAD NOTHING; GRANT SELECT ON kept TO PUBLIC;
      CREATE FUNCTION skip() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END';
      CREATE TRIGGER skipping INSTEAD OF INSERT ON kept FOR EACH ROW EXECUTE FUNCTION skip()`)
    const project = adoptingProject(
      db,
      {},
      "parseInt8: true, extra: { options: '-c default_transaction_read_only=on' }",
    )
    await project.json('generate')
    const source = project.read('src/views/kept.ts')
    expect(source.match(/(?<=\/\/ - ).*/g)).to.deep.equal([
      'the default of column id',
      'the rule "no\\ndeletes"',
      'the trigger skipping',
      'the grants to PUBLIC',
    ])
    expect(source.match(/(?<=!: ).*/g)).to.deep.equal(['number | null', 'number[] | null', 'string | null'])
  })

  it('writes nothing for an unknown view, a folder that is a file, or an index.ts that leads elsewhere', async () => {
    const project = adoptingProject(await twoViews(), { 'linked/.keep': '', outside: '' })
    fs.symlinkSync('../outside', path.join(project.folder, 'linked/index.ts'))
    for (const [args, message] of [
      [['alpha', 'betta'], /^UNKNOWN_VIEW: .*"betta".*Did you mean "beta"/],
      [['--out', 'outside'], /^INVALID_OPTION: outside is not a folder/],
      [['--out', 'outside/views'], /^INVALID_OPTION: Cannot write/],
      [['--out', 'linked'], /^INVALID_OPTION: .*index.ts is a link/],
    ]) {
      const { code, stderr } = await project.cli('generate', ...args)
      expect([code, message.test(stderr)], stderr).to.deep.equal([1, true])
    }
    expect([
      fs.existsSync(path.join(project.folder, 'src')),
      fs.readdirSync(path.join(project.folder, 'linked')),
      project.read('outside'),
    ]).to.deep.equal([false, ['.keep', 'index.ts'], ''])
  })
})
