import { expect } from 'chai'
import { Column, Entity, PrimaryColumn } from 'typeorm'
import { PgViewsSubscriber } from 'pgviews-typeorm'
import { columnsOf, viewNames } from '../support/catalog'
import { createDatabase } from '../support/database'
import { failure, refusal } from '../support/failure'
import { deploy, itemDatabase, ITEMS, matview, migration, migrator, view } from '../support/views'

describe('PgViewsSubscriber', () => {
  const item = (price) => {
    @Entity()
    class Item {
      @PrimaryColumn('int') id
      @Column({ nullable: true, ...price }) price
    }
    return Item
  }

  it('syncs after runMigrations, with force, even with nothing pending, but not after a fake run', async () => {
    const db = await itemDatabase()
    const migrations = [migration('SELECT 1')]
    await (await migrator(db, [view('a', 'SELECT id FROM item')], migrations)).runMigrations({ fake: true })
    expect(await viewNames(db)).to.deep.equal([])
    await (await migrator(db, [view('a', 'SELECT id FROM item')], migrations)).runMigrations()
    const edited = [view('a', 'SELECT name FROM item')]
    const careful = await migrator(db, edited, migrations, {
      subscribers: { own: PgViewsSubscriber.configure({ force: false }) },
    })
    await failure(careful.runMigrations(), 'FORCE_REQUIRED')
    await (await migrator(db, edited, migrations)).runMigrations()
    expect(await columnsOf(db, 'a')).to.deep.equal(['name text'])
  })

  it('syncs once after both migrationsRun and synchronize, and after dropSchema', async () => {
    const db = await createDatabase()
    const entities = [item({ type: 'int' }), matview('a', 'SELECT price FROM item, made')]
    for (const dropSchema of [false, true]) {
      await migrator(db, entities, [migration('CREATE TABLE made ()')], {
        migrationsRun: true,
        synchronize: true,
        dropSchema,
      })
      expect(await viewNames(db)).to.deep.equal(['a'])
    }
  })

  it('fails the start when the sync fails, and leaves the migrations applied', async () => {
    const db = await createDatabase()
    const dataSource = db.dataSource({
      entities: [view('a', 'TABLE nowhere')],
      migrations: [migration(ITEMS)],
      migrationsRun: true,
      subscribers: [PgViewsSubscriber],
    })
    await failure(dataSource.initialize(), 'INVALID_SQL')
    expect([dataSource.isInitialized, await db.column('SELECT id FROM item')]).to.deep.equal([
      false,
      [1, 2, 3],
    ])
  })

  it('does not let an old instance put old views back', async () => {
    const db = await itemDatabase()
    const [older, newer] = [migration('SELECT 1'), migration('SELECT 2')]
    await migrator(db, [view('a', 'SELECT 2 AS release')], [older, newer], { migrationsRun: true })
    const old = await migrator(db, [view('a', 'SELECT 1 AS release')], [older], { migrationsRun: true })
    expect(await db.column('TABLE a')).to.deep.equal([2])
    expect(old.logger.text())
      .to.contain('warn: pgviews-typeorm: The views were not synced')
      .and.contain(new newer().name)
  })

  for (const migrationsTransactionMode of ['all', 'none']) {
    it(`steps aside for synchronize, and guards its data, in mode ${migrationsTransactionMode}`, async () => {
      const db = await createDatabase()
      const start = (price) =>
        migrator(db, [item(price), matview('a', 'TABLE item')], [], {
          synchronize: true,
          migrationsTransactionMode,
        })
      await start({ type: 'numeric', precision: 5 })
      await db.rows('INSERT INTO item VALUES (1, 10)')
      await start({ type: 'numeric', precision: 9 })
      expect(await columnsOf(db, 'a')).to.deep.equal(['id integer', 'price numeric(9,0)'])
      const error = await refusal(db, () => start({ type: 'varchar', length: 20 }), 'WOULD_LOSE_DATA')
      expect(error.message).to.contain('TYPE character varying(20)')
      expect(await db.column('SELECT price FROM item')).to.deep.equal(['10'])
    })
  }

  it('refuses an instance of it', async () => {
    const dataSource = (await createDatabase()).dataSource({ subscribers: [new PgViewsSubscriber()] })
    await failure(dataSource.initialize(), 'INVALID_DATA_SOURCE')
  })

  it('leaves a data source without it as TypeORM made it', async () => {
    const db = await itemDatabase()
    await deploy(db, [view('a', 'TABLE item')])
    const dataSource = await db.open({
      entities: [view('b', 'SELECT 1')],
      migrations: [migration('ALTER TABLE item DROP price')],
      logger: 'debug',
    })
    expect((await failure(dataSource.runMigrations())).code).to.equal('2BP01')
    await dataSource.synchronize()
    expect([await viewNames(db), dataSource.subscribers]).to.deep.equal([['a'], []])
  })
})
