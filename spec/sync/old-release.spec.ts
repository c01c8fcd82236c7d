import { expect } from 'chai'
import { pgViews } from 'pgviews-typeorm'
import { catalogState, columnsOf, viewNames } from '../support/catalog'
import { migrate, steps } from '../support/migrating'
import { deploy, itemDatabase, matview, migrator, statuses, view } from '../support/views'

describe('a sync of the previous release', () => {
  let db, first, second
  const listed = (list = 'id') => view('listed', `SELECT ${list} FROM item`)
  const steady = (where = 'true') => view('steady', `SELECT id FROM item WHERE ${where}`)
  const open = async (entities, options = {}) => {
    const dataSource = await migrator(db, entities, [first], options)
    return { views: pgViews(dataSource), log: dataSource.logger }
  }
  async function changesNothing(entities, options = {}) {
    const [before, { views, log }] = [await catalogState(db), await open(entities)]
    const results = await views.sync(options)
    expect(await catalogState(db)).to.deep.equal(before)
    expect(log.text()).to.match(new RegExp(`${new second().name}.*--force`))
    return results
  }
  async function releases(entities, up = 'SELECT', options = {}) {
    ;[first, second] = [steps(), steps(up)]
    await migrate(db, [listed(), steady()], first, options)
    await migrate(db, entities, [first, second], options)
  }

  beforeEach(async () => {
    db = await itemDatabase()
  })

  it('creates, changes and drops nothing, and says why', async () => {
    await releases([listed('id, price'), steady(), view('added', 'SELECT 1')])
    const results = await changesNothing([listed(), steady(), view('absent', 'SELECT 2')], { prune: true })
    const isLeft = ({ reason }) => reason.includes('newer release')
    expect(
      results.map((one) => [one.name, one.status, one.hasChanged, isLeft(one), one.sql]),
    ).to.have.deep.members([
      ['listed', 'EXISTS', false, true, []],
      ['steady', 'EXISTS', false, false, []],
      ['absent', 'EXISTS', false, true, []],
      ['added', 'EXISTS', false, true, []],
    ])
  })

  it('does not prune a view of the new release', async () => {
    await releases([listed(), steady(), view('added', 'SELECT 1')])
    await changesNothing([listed(), steady()], { prune: true })
  })

  it('leaves a view that the migration itself brought to its declaration', async () => {
    await releases([listed('id, name'), steady()], 'ALTER TABLE item ALTER id TYPE bigint')
    await changesNothing([listed(), steady()])
  })

  it('leaves a view that the migration wrote with its own SQL', async () => {
    await releases(
      [listed(), steady('id > 1')],
      'CREATE OR REPLACE VIEW steady AS SELECT id FROM item WHERE id > 1',
    )
    await changesNothing([listed(), steady()])
  })

  it('does not give back a right that the migration has revoked', async () => {
    const granting = (...privileges) => view('listed', 'TABLE item', { grants: { PUBLIC: privileges } })
    ;[first, second] = [steps(), steps('REVOKE ALL ON listed FROM PUBLIC')]
    await migrate(db, [granting('SELECT')], first)
    await migrate(db, [granting()], [first, second])
    await changesNothing([granting('SELECT')])
  })

  it("succeeds where a view's new query only follows a rename", async () => {
    await releases([listed('key AS id')], 'ALTER TABLE item RENAME id TO key')
    await changesNothing([listed()])
  })

  it('succeeds though its declarations no longer fit the tables', async () => {
    await releases([listed('key')], 'ALTER TABLE item RENAME id TO key')
    expect(statuses(await changesNothing([listed()]))).to.deep.equal({ listed: 'EXISTS' })
  })

  it('knows a new migration whose timestamp is the older', async () => {
    ;[second, first] = [steps(), steps()]
    await migrate(db, [listed()], first)
    await migrate(db, [listed('id, price')], [second, first])
    await changesNothing([listed()])
  })

  it('knows it in a table of migrations whose name has a schema', async () => {
    await db.rows('CREATE SCHEMA meta')
    const options = { migrationsTableName: 'meta.history' }
    await releases([listed('id, price')], 'SELECT', options)
    await migrate(db, [listed()], first, options)
    await (await open([listed()], options)).views.sync()
    expect(await columnsOf(db, 'listed')).to.have.length(2)
  })

  it('is planned as ever, with the warning, and is done with force', async () => {
    await releases([listed('id, price'), steady()])
    const { views, log } = await open([listed(), steady()])
    expect(statuses(await views.plan())).to.deep.equal({ listed: 'FORCE_REQUIRED', steady: 'EXISTS' })
    expect(log.text()).to.include('--force')
    expect(statuses(await views.sync({ force: true }))).to.deep.equal({ listed: 'FORCED', steady: 'EXISTS' })
    expect(statuses(await (await open([listed('id, name')])).views.sync())).to.include({ listed: 'UPDATED' })
  })

  it('changes a view that the new release left alone', async () => {
    await releases([listed('id, price'), steady()])
    expect(statuses(await (await open([steady('id > 1')])).views.sync())).to.include({ steady: 'UPDATED' })
  })

  it('goes ahead once the new migration is reverted', async () => {
    await releases([listed('id + 1 AS id')])
    await (await migrator(db, [], [first, second])).undoLastMigration()
    expect(statuses(await (await open([listed()])).views.sync())).to.include({ listed: 'UPDATED' })
  })

  it('goes ahead if it lists no migration, or cannot read the history', async () => {
    const role = await db.createRole()
    await releases([listed('id + 1 AS id'), steady('id > 1')])
    expect(await deploy(db, [steady()])).to.include({ steady: 'UPDATED' })
    await db.rows(`GRANT ALL ON SCHEMA public TO ${role}; GRANT ALL ON item, pgviews_metadata TO ${role};
      ALTER VIEW listed OWNER TO ${role}`)
    const { views } = await open([listed()], { url: db.urlFor(role) })
    expect(statuses(await views.sync())).to.include({ listed: 'UPDATED' })
  })

  it('is not seen in a service that shares the table of migrations', async () => {
    await releases([listed(), steady()])
    await migrate(db, [matview('theirs', 'TABLE item')], steps())
    const ours = await migrator(db, [listed('id, price')], [first, second])
    expect(statuses(await pgViews(ours).sync())).to.include({ listed: 'UPDATED' })
  })

  it('is not seen in a view that another service has only compared', async () => {
    ;[first, second] = [steps(), steps()]
    await migrate(db, [listed()], first)
    await db.rows('ALTER TABLE pgviews_metadata DROP details')
    await migrate(db, [listed(), steady()], second)
    expect(statuses(await (await open([listed('id, price')])).views.sync())).to.include({ listed: 'UPDATED' })
  })

  it('is seen in a table of metadata that an earlier format made, unless that is published', async () => {
    await deploy(db, [steady()])
    await db.rows('ALTER TABLE pgviews_metadata DROP details')
    await releases([listed('id, price')])
    await changesNothing([listed()])

    await db.rows('ALTER TABLE pgviews_metadata DROP details; CREATE PUBLICATION everything FOR ALL TABLES')
    await migrate(db, [listed('id, price'), view('added', 'SELECT 1')], [first, second])
    expect(await viewNames(db)).to.include('added')
    expect(await columnsOf(db, 'pgviews_metadata')).to.not.include('details jsonb')
  })
})
