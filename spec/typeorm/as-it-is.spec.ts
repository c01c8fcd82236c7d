import { expect } from 'chai'
import { MigrationExecutor } from 'typeorm'
import { View } from 'typeorm/schema-builder/view/View'
import { columnsOf, oid } from '../support/catalog'
import { migrate, RETYPE, steps } from '../support/migrating'
import { configFile, createProject, startNode } from '../support/project'
import { deploy, itemDatabase, migrator, view } from '../support/views'

describe('TypeORM as it is', () => {
  let db
  const SQL = 'SELECT id, price FROM item'

  beforeEach(async () => {
    db = await itemDatabase('CREATE SCHEMA meta')
  })

  for (const [how, options, table] of [
    ['with the subscriber', {}, 'typeorm_metadata'],
    ['without it', { subscribers: [] }, 'typeorm_metadata'],
    ['under a name with a schema', { metadataTableName: 'meta.views' }, 'meta.views'],
  ]) {
    it(`gets its table of metadata when createView() needs it, ${how}`, async () => {
      let before
      const look = async (runner) => (before = await runner.hasTable(table))
      const create = (runner) => runner.createView(new View({ name: 'priced', expression: SQL }), true)
      await migrate(db, [view('priced', SQL)], steps(look, create), options)
      expect([before, await db.column(`SELECT name FROM ${table}`)]).to.deep.equal([false, ['priced']])
    })
  }

  it('gets no such table for a migration that only mentions it, or creates it', async () => {
    const mention = steps((runner) => runner.query("SELECT 'FROM typeorm_metadata' -- FROM typeorm_metadata"))
    await migrate(db, [], mention)
    expect(await oid(db, 'typeorm_metadata')).to.equal(null)
    await migrate(
      db,
      [],
      [mention, steps('CREATE TABLE typeorm_metadata (own int); INSERT INTO typeorm_metadata VALUES (1)')],
    )
    expect(await columnsOf(db, 'typeorm_metadata')).to.deep.equal(['own integer'])
  })

  it('runs a migration through executeMigration() whatever fake says', async () => {
    await deploy(db, [view('priced', SQL)])
    const executor = new MigrationExecutor(await migrator(db, [view('priced', SQL)], [steps(RETYPE)]))
    executor.fake = true
    await executor.executeMigration((await executor.getPendingMigrations())[0])
    expect(await columnsOf(db, 'priced')).to.include('price bigint')
  })

  it('is refused by name if it lacks a wrapped method, where there are views or the subscriber', async () => {
    const messageOf = async (method, views, more = '') => {
      const script = `delete require('typeorm').${method}; ${configFile(db.url, views, more)}
        module.exports.initialize().then((source) => source.destroy(), (error) => console.log(error.code, error.message))`
      return (await startNode(['main.js'], { cwd: createProject({ 'main.js': script }).folder }).done).output
    }
    const undo = 'MigrationExecutor.prototype.undoLastMigration'
    expect(await messageOf(undo, {}, 'subscribers: [PgViewsSubscriber]')).to.match(
      /^INVALID_DATA_SOURCE TypeORM \d+\.\d+\.\d+ lacks MigrationExecutor.undoLastMigration\(\)/,
    )
    expect(await messageOf('DataSource.prototype.dropDatabase', { priced: { sql: SQL } })).to.include(
      'dropDatabase',
    )
    expect(await messageOf(undo, {})).to.equal('')
  })
})
