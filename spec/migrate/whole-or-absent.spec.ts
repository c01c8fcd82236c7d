import { expect } from 'chai'
import { EntitySchema, QueryFailedError } from 'typeorm'
import { columnsOf, viewNames } from '../support/catalog'
import { failure, refusal } from '../support/failure'
import { migrate, RETYPE, SIZES, steps } from '../support/migrating'
import { deploy, itemDatabase, matview, migrator, view } from '../support/views'

const RENAME = 'ALTER TABLE item RENAME name TO title'

describe('a deploy whose closing sync would be refused', () => {
  let db
  const applied = () => db.column('SELECT name FROM migrations ORDER BY id')
  const nameOf = (Migration) => new Migration().name

  beforeEach(async () => {
    db = await itemDatabase()
  })

  for (const [kind, options] of Object.entries({
    plain: {},
    materialized: { materialized: true },
    incremental: { materialized: true, incremental: { key: ['id'] } },
  })) {
    it(`rolls back a rename under a ${kind} view and a hand-made one`, async () => {
      const entities = () => [view('listed', 'SELECT * FROM item', options)]
      await deploy(db, entities())
      await db.rows('CREATE VIEW by_hand AS SELECT name FROM listed')
      const error = await refusal(db, () => migrate(db, entities(), steps(RENAME)), 'WOULD_LOSE_OBJECT')
      expect(error.message)
        .to.match(/rolled back.*by_hand/)
        .and.not.include('applied')
      expect(await applied()).to.deep.equal([])

      await db.rows('DROP VIEW by_hand')
      await migrate(db, entities(), steps(RENAME))
      expect(await db.column('SELECT title FROM listed ORDER BY id')).to.deep.equal(['nail', 'bolt', 'hinge'])
    })
  }

  const listed = (options = {}) => view('listed', 'SELECT * FROM item', options)
  for (const [what, code, entities, up, own] of [
    [
      'a declaration that has the old name',
      'INVALID_SQL',
      () => [view('listed', 'SELECT name FROM item')],
      RENAME,
    ],
    ['a new view', 'INVALID_SQL', () => [listed(), view('fresh', 'SELECT name FROM item')], RENAME],
    [
      'a new view above another',
      'INVALID_SQL',
      () => [listed(), view('fresh', 'SELECT name FROM listed')],
      RENAME,
    ],
    ['a new view that does not parse', 'INVALID_SQL', () => [view('fresh', 'SELECT FROM FROM item')], RENAME],
    [
      "a new view on a table's former name",
      'INVALID_SQL',
      () => [view('fresh', 'TABLE item')],
      'ALTER TABLE item RENAME TO part',
    ],
    ['a view that needs force', 'FORCE_REQUIRED', () => [listed()], RENAME, { force: false }],
    [
      'a grant on a lifted view',
      'INVALID_DECLARATION',
      () => [listed({ grants: { nobody_at_all: ['SELECT'] } })],
      RETYPE,
    ],
  ]) {
    it(`rolls back for ${what}`, async () => {
      await deploy(db, [listed()])
      await refusal(db, () => migrate(db, entities(), steps(up), { own }), code)
      expect(await applied()).to.deep.equal([])
    })
  }

  it('rolls back for an orphan that cannot be pruned', async () => {
    await deploy(db, [listed(), view('other', 'SELECT 1')])
    await db.rows('CREATE VIEW by_hand AS TABLE listed')
    const run = () => migrate(db, [view('other', 'SELECT 1')], steps(RENAME), { own: { prune: true } })
    await refusal(db, run, 'WOULD_LOSE_OBJECT')
  })

  it("rolls back for another role's view", async () => {
    const [owner, analyst] = [await db.createRole(), await db.createRole()]
    await db.rows(`GRANT ALL ON SCHEMA public TO PUBLIC; ALTER TABLE item OWNER TO ${owner}`)
    const [url, entities] = [db.urlFor(owner), [listed({ grants: { [analyst]: ['SELECT'] } })]]
    await deploy(db, entities, {}, { url })
    await db.rows(`SET ROLE ${analyst}; CREATE VIEW by_hand AS SELECT id FROM listed; RESET ROLE`)
    await refusal(db, () => migrate(db, entities, steps(RENAME), { url }), 'WOULD_LOSE_OBJECT')
  })

  it('rolls back the last of two transactions, and names the first', async () => {
    const entities = [view('listed', 'SELECT name FROM item')]
    await deploy(db, entities)
    const migrations = [steps(RENAME), steps('CREATE TABLE other ()')]
    const error = await failure(migrate(db, entities, migrations, { transaction: 'each' }), 'INVALID_SQL')
    expect(await applied()).to.deep.equal([nameOf(migrations[0])])
    expect(error.message).to.match(new RegExp(`applied.*: ${nameOf(migrations[0])}\\.$`))
  })

  it('commits where the views beside the changed table make room', async () => {
    const shared = (list) => view('shared', `SELECT ${list}`)
    const release = (column) => [
      shared(`1 AS ${column}`),
      view('listed', `SELECT id, ${column} FROM item, shared`),
      view('beside', `SELECT ${column} FROM shared`),
    ]
    await deploy(db, release('one'))
    await migrate(db, release('first'), steps(RENAME))
    expect(await columnsOf(db, 'beside')).to.deep.equal(['first integer'])
  })

  it('commits where the refused view is above no changed table, and names the migration', async () => {
    const step = steps(RENAME)
    const error = await failure(migrate(db, [listed(), view('broken', 'TABLE absent')], step), 'INVALID_SQL')
    expect(await applied()).to.deep.equal([nameOf(step)])
    expect(error.message).to.match(new RegExp(`applied.*${nameOf(step)}`))
    expect(error.stack).to.include(error.message)
  })

  it('leaves to the sync a view on a busy table', async () => {
    await db.rows('CREATE TABLE busy (id int)')
    const holder = await db.connect()
    await holder.query('BEGIN; LOCK busy')
    const dataSource = await migrator(db, [view('both', 'SELECT title FROM item, busy')], [steps(RENAME)])
    dataSource.subscribers.push({ afterTransactionCommit: () => holder.query('ROLLBACK') })
    await dataSource.runMigrations()
    expect(await viewNames(db)).to.deep.equal(['"both"'])
  })

  it("leaves to the sync a view that uses an enum's new value", async () => {
    await db.rows(SIZES)
    const large = view('large', "SELECT id FROM item WHERE size = 'large'")
    await migrate(db, [large], steps("ALTER TYPE size ADD VALUE 'large'", RENAME))
    expect(await viewNames(db)).to.deep.equal(['large'])
  })

  it('leaves to the sync a view whose table synchronize has yet to make', async () => {
    const Offer = new EntitySchema({ name: 'offer', columns: { id: { type: 'int', primary: true } } })
    const entities = [Offer, view('offered', 'SELECT title FROM item JOIN offer USING (id)')]
    await migrator(db, entities, [steps(RENAME)], { migrationsRun: true, synchronize: true })
    expect(await viewNames(db)).to.deep.equal(['offered'])
  })

  it("commits whatever the migration's settings and temporary tables", async () => {
    const dated = view('dated', "SELECT title, date '01/31/2024' AS day FROM item")
    await migrate(
      db,
      [dated],
      steps(RENAME, 'CREATE TEMP TABLE item () ON COMMIT DROP', 'SET LOCAL DateStyle = DMY'),
    )
    expect(await viewNames(db)).to.deep.equal(['dated'])
  })

  for (const up of [RENAME, RETYPE]) {
    it(`lends its connection to a sql function that imports the data source, for ${up}`, async () => {
      await deploy(db, [view('cheapest', 'SELECT price FROM item')])
      const sql = async () =>
        `SELECT price FROM item WHERE id = ${(await dataSource.query('SELECT min(id) FROM item'))[0].min}`
      const dataSource = await migrator(db, [view('cheapest', sql)], [steps(up)], { poolSize: 1 })
      await dataSource.runMigrations()
      expect(await db.column('SELECT price::int FROM cheapest')).to.deep.equal([10])
    })
  }

  it('commits under REPEATABLE READ', async () => {
    await deploy(db, [listed()])
    await db.rows(`ALTER DATABASE ${db.name} SET default_transaction_isolation = 'repeatable read'`)
    await migrate(db, [listed()], steps(RENAME))
    expect(await columnsOf(db, 'listed')).to.include('title text')
  })

  it('names the migrations when a build fails after their commit', async () => {
    const entities = [matview('ratio', 'SELECT 100 / price AS share FROM item')]
    await deploy(db, entities)
    const migrations = [steps(RETYPE), steps('UPDATE item SET price = 0')]
    const error = await failure(migrate(db, entities, migrations), 'BUILD_FAILED')
    expect(error.message).to.include(migrations.map(nameOf).join(', '))
  })

  for (const transaction of ['each', 'none']) {
    it(`names the earlier migrations in the error of a later one, in mode ${transaction}`, async () => {
      const migrations = [steps(RENAME), steps('SELECT 1 / 0')]
      const error = await failure(migrate(db, [], migrations, { transaction }))
      expect([error instanceof QueryFailedError, error.code]).to.deep.equal([true, '22012'])
      expect(error.message).to.include(nameOf(migrations[0])).and.not.include(nameOf(migrations[1]))
    })
  }
})
