import { expect } from 'chai'
import { MigrationExecutor } from 'typeorm'
import { columnsOf, debris, viewNames } from '../support/catalog'
import { failure, refusal } from '../support/failure'
import { isPublic, migrate, RETYPE, steps } from '../support/migrating'
import { deploy, itemDatabase, ITEMS, matview, migration, migrator, view } from '../support/views'

describe('MigrationExecutor under the subscriber', () => {
  let db
  const stored = matview('stored', 'SELECT id, price FROM item')
  const open = (...migrations) =>
    migrator(db, [stored, view('added', 'SELECT id FROM item')], migrations, { poolSize: 1 })
  const widen = () => migration(RETYPE, 'ALTER TABLE item ALTER price TYPE int')
  const state = async () => [
    await viewNames(db),
    await db.column('SELECT price FROM stored'),
    await isPublic(db, 'stored'),
    await debris(db),
  ]
  const MIGRATED = [['added', 'stored'], ['10', '20', '30'], true, []]

  beforeEach(async () => {
    db = await itemDatabase('CREATE TABLE migrations (id serial, timestamp bigint, name text)')
    await deploy(db, [stored])
    await db.rows('GRANT SELECT ON stored TO PUBLIC')
  })

  it('steps aside, syncs and reverts', async () => {
    const executor = new MigrationExecutor(await open(widen()))
    await executor.executePendingMigrations()
    expect(await state()).to.deep.equal(MIGRATED)
    await executor.undoLastMigration()
    expect(await db.column('SELECT price FROM stored')).to.deep.equal([10, 20, 30])
  })

  it('syncs after the last of the migrations that are run singly', async () => {
    const executor = new MigrationExecutor(await open(widen(), steps('SELECT 1')))
    const [first, second] = await executor.getPendingMigrations()
    await executor.executeMigration(first)
    expect(await viewNames(db)).to.deep.equal(['stored'])
    await executor.executeMigration(second)
    expect(await state()).to.deep.equal(MIGRATED)
  })

  it("does so on the caller's runner, and leaves that as it was", async () => {
    const dataSource = await open(steps('DROP TABLE item CASCADE', ITEMS, RETYPE))
    const runner = dataSource.createQueryRunner()
    await new MigrationExecutor(dataSource, runner).executePendingMigrations()
    expect(await state()).to.deep.equal(MIGRATED)
    expect((await failure(runner.query('ALTER TABLE item DROP price'))).code).to.equal('2BP01')
    await runner.release()
  })

  it("builds and syncs after the caller's transaction has committed", async () => {
    const dataSource = await open(widen())
    await dataSource.transaction(({ queryRunner }) =>
      new MigrationExecutor(dataSource, queryRunner).executePendingMigrations(),
    )
    expect(await state()).to.deep.equal(MIGRATED)
  })

  it("leaves nothing when the caller's transaction rolls back", async () => {
    const dataSource = await open(widen())
    await refusal(db, () =>
      dataSource.transaction(async ({ queryRunner }) => {
        await new MigrationExecutor(dataSource, queryRunner).executePendingMigrations()
        throw new Error('changed my mind')
      }),
    )
  })

  it('does not let the caller commit a placeholder that a failed migration left', async () => {
    await db.rows('CREATE VIEW report AS SELECT price FROM item')
    const dataSource = await open(
      steps('ALTER TABLE item DROP price', () => Promise.reject(new Error('halfway'))),
    )
    const error = await refusal(db, () =>
      dataSource.transaction(({ queryRunner }) =>
        failure(new MigrationExecutor(dataSource, queryRunner).executePendingMigrations()),
      ),
    )
    expect(error.message).to.contain('public.report')
  })

  it('tells an old instance by the order in which migrations ran, not by their timestamps', async () => {
    const [fromBranch, deployedFirst] = [steps('ALTER TABLE item ADD tax int'), steps('SELECT 1')]
    const oldRelease = () => migrate(db, [view('taxed', 'SELECT id FROM item')], [deployedFirst])
    await oldRelease()
    await migrate(db, [view('taxed', 'SELECT id, tax FROM item')], [fromBranch, deployedFirst])
    await oldRelease()
    expect(await columnsOf(db, 'taxed')).to.deep.equal(['id integer', 'tax integer'])

    // The later migration by its timestamp is squashed away, and this instance is not old.
    await migrate(db, [view('taxed', 'SELECT tax FROM item')], [fromBranch])
    expect(await columnsOf(db, 'taxed')).to.deep.equal(['tax integer'])
  })
})
