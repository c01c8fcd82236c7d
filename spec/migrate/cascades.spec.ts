import { expect } from 'chai'
import { viewNames } from '../support/catalog'
import { isPublic, migrate, MODES, steps } from '../support/migrating'
import { deploy, itemDatabase, matview, view } from '../support/views'

describe("a migration's CASCADE", () => {
  for (const transaction of MODES) {
    it(`changes no view that it did not drop, in mode ${transaction}`, async () => {
      const db = await itemDatabase('ALTER TABLE item ADD legacy int')
      await deploy(db, [
        view('base', 'SELECT id FROM item'),
        matview('top', 'SELECT id, legacy FROM base JOIN item USING (id)'),
      ])
      const edited = [view('base', 'SELECT id FROM item WHERE id > 2'), matview('top', 'TABLE base')]
      const archive = "DO $$ BEGIN EXECUTE 'CREATE TABLE archive AS TABLE base'; END $$"
      await migrate(db, edited, [steps('ALTER TABLE item DROP legacy CASCADE'), steps(archive)], {
        transaction,
      })
      expect([await db.column('TABLE archive'), await db.column('TABLE base')]).to.deep.equal([
        [1, 2, 3],
        [3],
      ])
    })
  }

  for (const [drop, use] of [
    ['DROP TABLE legacy CASCADE', '(SELECT count(*) FROM legacy)'],
    ['ALTER TABLE legacy DROP old CASCADE', '(SELECT max(old) FROM legacy)'],
    ['DROP FUNCTION retired CASCADE', 'retired()'],
    ["DO $$ BEGIN EXECUTE format('DROP TYPE %I CASCADE', 'mood'); END $$", "'sad'::mood"],
  ]) {
    it(`leaves dropped the hand-made views that use what it drops: ${drop}`, async () => {
      const db = await itemDatabase(`CREATE TABLE legacy (id int, old int); CREATE TYPE mood AS ENUM ('sad');
        CREATE FUNCTION retired() RETURNS int RETURN 1`)
      await deploy(db, [view('base', `SELECT id FROM item WHERE ${use} IS NOT NULL`)])
      await db.rows(`CREATE VIEW direct AS SELECT id FROM base WHERE ${use} IS NOT NULL;
        CREATE VIEW above AS SELECT id FROM direct JOIN base USING (id); CREATE VIEW innocent AS TABLE base`)
      await migrate(db, [view('base', 'SELECT id FROM item')], steps(drop))
      expect(await viewNames(db)).to.deep.equal(['base', 'innocent'])
    })
  }

  it('leaves dropped a hand-made view that a later CASCADE would have dropped', async () => {
    const db = await itemDatabase('CREATE TABLE first (id int); CREATE TABLE second (id int)')
    await deploy(db, [view('base', 'TABLE first')])
    await db.rows('CREATE VIEW report AS TABLE base UNION TABLE second')
    await migrate(
      db,
      [view('base', 'SELECT id FROM item')],
      steps('DROP TABLE first CASCADE', 'DROP TABLE second CASCADE'),
    )
    expect(await viewNames(db)).to.deep.equal(['base'])
  })

  it('drops a view that an earlier migration has dropped, as if a deploy lay between the two', async () => {
    const db = await itemDatabase('ALTER TABLE item ADD legacy int')
    const entities = [view('base', 'SELECT id, legacy FROM item')]
    await deploy(db, entities)
    await migrate(db, entities, [
      steps('DROP VIEW base'),
      steps(
        'ALTER TABLE item DROP legacy CASCADE',
        'ALTER TABLE item ADD legacy bigint',
        "CREATE TABLE seen AS SELECT viewname FROM pg_views WHERE schemaname = 'public'",
      ),
    ])
    expect([await db.column('TABLE seen'), await viewNames(db)]).to.deep.equal([[], ['base']])
  })

  for (const transaction of ['all', 'each']) {
    it(`lets that view block no later drop, with transaction: '${transaction}'`, async () => {
      const db = await itemDatabase('CREATE SCHEMA reports; CREATE VIEW other AS SELECT 1')
      const entities = [view('base', 'TABLE item', { schema: 'reports' })]
      await deploy(db, entities)
      await db.rows('GRANT SELECT ON reports.base TO PUBLIC')
      const migrations = [
        steps('DROP VIEW reports.base'),
        steps('DROP VIEW other', 'DROP SCHEMA reports', 'CREATE SCHEMA reports'),
      ]
      await migrate(db, entities, migrations, { transaction })
      expect(await db.rows('TABLE reports.base')).to.deep.equal(await db.rows('TABLE item'))
      expect(await db.value("SELECT has_table_privilege('public', 'reports.base', 'SELECT')")).to.equal(true)
    })
  }

  it('leaves that view alone when a drop fails for another dependent', async () => {
    const db = await itemDatabase(
      'CREATE TABLE parent (id int PRIMARY KEY); CREATE TABLE child (id int REFERENCES parent)',
    )
    const entities = [view('base', 'TABLE item')]
    await deploy(db, entities)
    const migrations = [
      steps('DROP VIEW base'),
      steps("CREATE FUNCTION every() RETURNS SETOF base LANGUAGE sql AS 'TABLE base'", 'DROP TABLE parent'),
    ]
    expect(await migrate(db, entities, migrations).catch(({ code }) => code)).to.equal('2BP01')
  })

  it('keeps a hand-made view that fell in an earlier migration, when it drops an enum that has been replaced', async () => {
    const db = await itemDatabase("CREATE TYPE mood AS ENUM ('sad'); ALTER TABLE item ADD mood mood")
    const entities = [view('base', 'SELECT id, mood FROM item')]
    await deploy(db, entities)
    await db.rows('CREATE VIEW report AS TABLE base')
    await migrate(db, entities, [
      steps('DROP VIEW base CASCADE'),
      steps(
        'ALTER TYPE mood RENAME TO mood_old',
        "CREATE TYPE mood AS ENUM ('sad', 'glad')",
        'ALTER TABLE item ALTER mood TYPE mood USING mood::text::mood',
        'DROP TYPE mood_old CASCADE',
      ),
    ])
    expect(await viewNames(db)).to.deep.equal(['base', 'report'])
    expect(await db.column("SELECT id FROM report WHERE mood IS DISTINCT FROM 'glad'")).to.have.length(3)
  })

  it('leaves a stand-in though it is in a branch of some code', async () => {
    const [db, entities] = [await itemDatabase(), [matview('stored', 'TABLE item')]]
    await deploy(db, entities)
    const block = 'DO $$ BEGIN IF random() < 2 THEN DROP MATERIALIZED VIEW stored; END IF; END $$'
    expect((await migrate(db, entities, steps(block))).logger.text())
      .to.contain('Building')
      .and.not.contain('Refilling')
  })

  it('is found out though nothing in the SQL tells of it', async () => {
    const db = await itemDatabase("CREATE TABLE job AS SELECT 'DROP VIEW priced CASCADE' AS command")
    const entities = [view('priced', 'TABLE item'), matview('stored', 'TABLE priced')]
    await deploy(db, entities)
    await db.rows('GRANT SELECT ON stored TO PUBLIC')
    const { logger } = await migrate(db, entities, steps('DO $$ BEGIN EXECUTE (TABLE job); END $$'))
    expect([await isPublic(db, 'stored'), logger.text().includes('Refilling')]).to.deep.equal([true, false])
  })

  it('runs once in code that puts its name together', async () => {
    const db = await itemDatabase('CREATE TABLE tag (id serial)')
    const entities = [view('priced', 'TABLE item')]
    await deploy(db, entities)
    await db.rows('GRANT SELECT ON priced TO PUBLIC')
    const block =
      "DO $$ BEGIN INSERT INTO tag DEFAULT VALUES; EXECUTE 'DROP TABLE item' || ' CASCADE'; CREATE TABLE item (); END $$"
    await migrate(db, entities, steps(block))
    expect([await db.column('TABLE tag'), await isPublic(db, 'priced')]).to.deep.equal([[1], true])
  })
})
