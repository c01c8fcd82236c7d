import { expect } from 'chai'
import { EntitySchema } from 'typeorm'
import { PgViewsSubscriber } from 'pgviews-typeorm'
import { columnsOf } from '../support/catalog'
import { failure, refusal } from '../support/failure'
import { migrate, MODES, steps } from '../support/migrating'
import { deploy, itemDatabase, matview, migration, view } from '../support/views'

const DROP = 'ALTER TABLE item DROP price'
const ADD = 'ALTER TABLE item ADD cost int'
const RENAME = 'ALTER TABLE "public"."item" RENAME COLUMN "price" TO "cost"'

describe('a rename that is written as a drop and an add', () => {
  let db
  const priced = (list = 'cost', options = {}) => view('priced', `SELECT id, ${list} FROM item`, options)
  const item = (columns) =>
    new EntitySchema({
      name: 'item',
      columns: { id: { type: 'int', primary: true }, name: { type: 'text', nullable: true }, ...columns },
    })
  const renamed = (cost = { type: 'int', nullable: true }) =>
    item({ cost, note: { type: 'text', nullable: true } })
  const generated = async (entity) =>
    (await (await db.open({ entities: [entity] })).driver.createSchemaBuilder().log()).upQueries.map(
      ({ query }) => query,
    )
  async function refused(entities, migrations, options = {}) {
    const error = await refusal(db, () => migrate(db, entities, migrations, options), 'WOULD_LOSE_DATA')
    expect(await db.column('SELECT price FROM item')).to.deep.equal([10, 20, 30])
    return error
  }

  beforeEach(async () => {
    db = await itemDatabase()
    await deploy(db, [priced('price')])
  })

  for (const transaction of MODES) {
    it(`is refused as migration:generate writes it, in mode ${transaction}`, async () => {
      const up = await generated(renamed())
      const alone = await db.open({ migrations: [migration(up)] })
      expect((await failure(alone.runMigrations())).message).to.include('other objects depend on it')
      const error = await refused([renamed(), priced()], migration(up), { transaction })
      expect([error.column, error.message.split('\n').slice(1)]).to.deep.equal(['price', [`  ${RENAME}`]])

      await migrate(db, [renamed(), priced()], steps(RENAME, 'ALTER TABLE item ADD note text'), {
        transaction,
      })
      expect(await db.column('SELECT cost FROM priced')).to.deep.equal([10, 20, 30])
    })
  }

  for (const [how, cost] of Object.entries({
    'another type': { type: 'text', nullable: true },
    'NOT NULL': { type: 'int' },
    'a default': { type: 'int', default: 0 },
  })) {
    it(`is refused where the new column has ${how}`, async () => {
      const error = await refused([priced()], migration(await generated(renamed(cost))))
      expect(error.message).to.include(RENAME)
    })
  }

  for (const [kind, options] of Object.entries({
    materialized: { materialized: true },
    incremental: { materialized: true, incremental: { key: ['id'] } },
  })) {
    it(`is refused under a view that is ${kind}`, async () => {
      await deploy(db, [priced('price', options)], { force: true })
      await refused([priced('cost', options)], steps(DROP, ADD))
    })
  }

  for (const [how, up] of Object.entries({
    'one statement': [`${DROP}, ADD cost int`],
    'one query': [`${DROP}; ${ADD}`],
    'a DO block': [`DO $$ BEGIN ${DROP}; ${ADD}; END $$`],
    CASCADE: [`${DROP} CASCADE`, ADD],
  })) {
    for (const transaction of how === 'CASCADE' ? ['all'] : ['all', 'none'])
      it(`is refused with ${how}, in mode ${transaction}`, () =>
        refused([priced()], migration(up), { transaction }))
  }

  it('is refused where another view reads the new column, by a star or in a condition', async () => {
    for (const sql of ['TABLE item', 'SELECT id FROM item WHERE cost > 0'])
      await refused([priced('name'), matview('fresh', sql)], steps(DROP, ADD))
  })

  it('is refused though the view needs a later migration, or that renames the column again', async () => {
    const migrations = [steps(DROP, ADD), steps('ALTER TABLE item ADD tax int')]
    for (const transaction of ['all', 'each'])
      await refused([priced('cost, tax')], migrations, { transaction })
    await refused([priced('fee')], [steps(DROP, ADD), steps('ALTER TABLE item RENAME cost TO fee')])
  })

  it('is refused where a later migration renames the table, or the new column in the same way', async () => {
    const moved = [steps(DROP, ADD), steps('ALTER TABLE item RENAME TO part')]
    for (const transaction of ['all', 'each'])
      await refused([view('priced', 'SELECT cost FROM part')], moved, { transaction })
    const twice = [steps(DROP, ADD), steps('ALTER TABLE item DROP cost', 'ALTER TABLE item ADD fee int')]
    for (const transaction of ['all', 'each'])
      await refused([item({ fee: { type: 'int' } }), priced('fee')], twice, { transaction })
  })

  it('is refused where the view reads the new column through a hand-made one', async () => {
    const above = [view('priced', 'TABLE by_hand')]
    await db.rows('CREATE VIEW by_hand AS SELECT id, price FROM item')
    await deploy(db, above)
    const replace = 'CREATE OR REPLACE VIEW by_hand AS SELECT id, cost AS price FROM item'
    await refused(above, steps(DROP, ADD, replace))
  })

  for (const [how, change, entities] of [
    ['left the view down', 'DROP name', () => [priced()]],
    ['dropped the view by CASCADE', 'DROP name CASCADE', () => [priced()]],
    [
      'given the view its new query',
      'DROP name',
      () => [priced('1'), view('fresh', 'SELECT cost FROM item')],
    ],
  ]) {
    it(`is refused again by a second deploy, after the first has ${how}`, async () => {
      await deploy(db, [priced('price, name')])
      const first = steps(`ALTER TABLE item ${change}`)
      const migrations = [first, steps(DROP, ADD)]
      await failure(migrate(db, entities(), migrations, { transaction: 'each' }), 'WOULD_LOSE_DATA')
      await refused(entities(), migrations, { transaction: 'each' })

      await migrate(db, entities(), [first, steps(RENAME)], { transaction: 'each' })
      expect(await db.rows("SELECT FROM pgviews_metadata WHERE details ? 'guarded'")).to.deep.equal([])
    })
  }

  it('is refused again under another role, and where pgviews_metadata cannot get its new column', async () => {
    const role = await db.createRole()
    await deploy(db, [priced('price, name')])
    await db.rows(`ALTER TABLE item OWNER TO ${role}; ALTER TABLE pgviews_metadata DROP details;
      CREATE PUBLICATION everything FOR ALL TABLES`)
    const migrations = [
      steps('ALTER TABLE item DROP name'),
      steps(`SET LOCAL ROLE ${role}`, DROP, ADD, 'RESET ROLE'),
    ]
    await failure(migrate(db, [priced()], migrations, { transaction: 'each' }), 'WOULD_LOSE_DATA')
    await refused([priced()], migrations, { transaction: 'each' })
  })

  it('is not seen in a column that no view has read since a run was completed', async () => {
    await deploy(db, [priced('price, name')])
    const [first, options] = [steps('ALTER TABLE item DROP name'), { transaction: 'each' }]
    await failure(migrate(db, [priced('1')], [first, steps('SELECT 1 / 0')], options))
    await migrate(db, [priced('1')], first, options)
    await migrate(db, [priced()], [first, steps(DROP, ADD)], options)
    expect(await db.column('SELECT cost FROM priced')).to.deep.equal([null, null, null])
  })

  it('is not seen in a column that only shares its name with one that a view reads, or in another schema', async () => {
    await db.rows(`CREATE TABLE offer (id int, cost int); CREATE SCHEMA archive;
      CREATE TABLE archive.item AS TABLE item; CREATE VIEW archive.priced AS SELECT price FROM archive.item`)
    const joined = [view('priced', 'SELECT tax, o.cost FROM item JOIN offer o USING (id)')]
    const migrations = [steps(DROP, ADD), steps('ALTER TABLE item ADD tax int')]
    await migrate(db, joined, migrations)
    migrations.push(steps('ALTER TABLE archive.item DROP price CASCADE'))
    await migrate(db, [item({ cost: { type: 'int' } }), ...joined], migrations, { transaction: 'none' })
    expect(await columnsOf(db, 'archive.item')).to.deep.equal(['id integer', 'name text'])
  })

  it('is refused where the migration commits between the two', async () => {
    const commit = (runner) => runner.commitTransaction().then(() => runner.startTransaction())
    await refused([renamed(), priced()], steps(DROP, commit, ADD))
  })

  it('is refused under synchronize', async () => {
    const subscribers = [PgViewsSubscriber]
    const open = () => db.open({ entities: [renamed(), priced()], subscribers, synchronize: true })
    await refusal(db, open, 'WOULD_LOSE_DATA')
  })

  for (const transaction of ['all', 'each']) {
    it(`passes as two migrations, in mode ${transaction}`, async () => {
      await migrate(db, [renamed(), priced()], [steps(DROP), steps(ADD)], { transaction })
      expect(await db.column('SELECT cost FROM priced')).to.deep.equal([null, null, null])
    })
  }

  it('passes with allowColumnRecreate, and for a column without values', async () => {
    const first = steps(DROP, ADD)
    await migrate(db, [priced()], first, { own: { allowColumnRecreate: true } })
    await migrate(db, [priced('price')], [first, steps('ALTER TABLE item DROP cost, ADD price int')])
    expect(await columnsOf(db, 'priced')).to.deep.equal(['id integer', 'price integer'])
  })

  it('is not seen where no view reads the new column, though one has its name or a star', async () => {
    await db.rows('CREATE TABLE offer (id int, cost int)')
    const joined = view('priced', 'SELECT o.*, o.cost AS again, i.name FROM item i JOIN offer o USING (id)')
    await migrate(db, [joined], steps(DROP, ADD))
    expect(await columnsOf(db, 'item')).to.deep.equal(['id integer', 'name text', 'cost integer'])
  })

  const COPY = [ADD, 'UPDATE item SET cost = price', DROP]
  for (const [how, up] of Object.entries({
    statements: COPY,
    block: [`DO $$ BEGIN ${COPY.join(';')}; END $$`],
  })) {
    for (const transaction of ['all', 'none']) {
      it(`is not seen where the values are copied first, in ${how}, in mode ${transaction}`, async () => {
        await migrate(db, [item({ cost: { type: 'int' } }), priced()], migration(up), { transaction })
        expect(await db.column('SELECT cost FROM priced')).to.deep.equal([10, 20, 30])
      })
    }
  }

  it('is not seen in a column that is renamed into the place of another', async () => {
    await deploy(db, [priced('price, name')])
    const convert = ['ADD label varchar', 'DROP name', 'RENAME label TO name'].map(
      (one) => `ALTER TABLE item ${one}`,
    )
    await migrate(
      db,
      [priced('name')],
      steps(DROP, convert[0], 'UPDATE item SET label = name', ...convert.slice(1)),
    )
    expect(await db.column('SELECT name FROM priced')).to.deep.equal(['nail', 'bolt', 'hinge'])
  })

  it('is not seen in a drop that a savepoint has undone', async () => {
    await migrate(db, [priced('price, cost')], steps('SAVEPOINT try', DROP, 'ROLLBACK TO try', ADD))
    expect(await db.column('SELECT price FROM priced')).to.deep.equal([10, 20, 30])
  })
})
