import { expect } from 'chai'
import { Entity, PrimaryColumn } from 'typeorm'
import { pgViews } from 'pgviews-typeorm'
import { failure } from '../../support/failure'
import { hourly, instance } from '../../support/freshness'
import { deploy, itemDatabase, matview, migrator, view } from '../../support/views'

describe('maxLag and refreshMode', () => {
  let db
  beforeEach(async () => (db = await itemDatabase()))

  it('are refused where they are no duration, too short, or of no use to the view', async () => {
    const indexed = (index) => ({
      materialized: true,
      refreshMode: 'concurrently',
      indexes: [{ unique: true, ...index }],
    })
    for (const [options, cause] of [
      ...['soon', '5', '1 week', '999ms', '-5m', 999, NaN, Infinity, null, true].map((maxLag) => [
        { materialized: true, maxLag },
        /maxLag is .* a second or more/,
      ]),
      [{ maxLag: '5m' }, /maxLag is for materialized views/],
      [{ refreshMode: 'swap' }, /refreshMode is for materialized views/],
      [{ materialized: true, refreshMode: 'concurrent' }, /'concurrently' or 'swap'/],
      [{ materialized: true, refreshMode: 'concurrently' }, /needs a unique index/],
      [indexed({ on: 'lower(name)' }), /needs a unique index/],
      [indexed({ on: 'id', where: 'id > 1' }), /needs a unique index/],
      [{ materialized: true, refreshMode: 'swap', incremental: { key: 'id' } }, /incremental view/],
    ]) {
      const error = await failure(
        db.open({ entities: [view('v', 'TABLE item', options)] }),
        'INVALID_DECLARATION',
      )
      expect(error.message).to.match(cause)
    }
    const accepted = view('v', 'TABLE item', indexed({ on: 'id DESC, "name" -- (both)', include: 'price' }))
    expect(await deploy(db, [accepted])).to.deep.equal({ v: 'CREATED' })
  })

  it('can be added and changed with no DDL, not even for a trial', async () => {
    await deploy(db, [hourly('v', 'TABLE item', { maxLag: undefined })])
    await db.rows(`CREATE SEQUENCE ddl; CREATE FUNCTION count_ddl() RETURNS event_trigger LANGUAGE plpgsql
      AS $$ BEGIN PERFORM nextval('public.ddl'); END $$; CREATE EVENT TRIGGER ddl ON ddl_command_start EXECUTE FUNCTION count_ddl()`)
    await deploy(db, [hourly('v', 'TABLE item', { maxLag: undefined })])
    await db.rows("SELECT setval('ddl', 1, false)")
    for (const [options, maxLagMs] of [
      [{ maxLag: '1.5 m' }, 90_000],
      [{ maxLag: 1000, refreshMode: 'swap' }, 1000],
    ]) {
      const { views, healthOf } = await instance(db, [hourly('v', 'TABLE item', options)])
      expect((await views.sync()).map(({ status }) => status)).to.deep.equal(['EXISTS'])
      expect(await healthOf('v')).to.include({ maxLagMs })
    }
    expect(await db.value('SELECT is_called FROM ddl')).to.equal(false)
  })

  it('make a sync warn of a swap that nobody chose, and of a source that has no class', async () => {
    await db.rows('CREATE MATERIALIZED VIEW by_hand AS TABLE item; CREATE VIEW through AS TABLE by_hand')
    const { views, logger } = await instance(db, [
      matview('unindexed', 'TABLE through'),
      matview('chosen', 'TABLE item', { refreshMode: 'swap' }),
      matview('keyed', 'TABLE item', { incremental: { key: 'id' } }),
      matview('unscheduled', 'TABLE by_hand'),
      hourly('top', 'SELECT id FROM unindexed JOIN chosen USING (id) JOIN keyed USING (id)'),
    ])
    await views.sync()
    const warnings = logger.messages.filter((message) => message.includes('maxLag'))
    expect(warnings).to.have.length(2)
    expect(warnings[0]).to.match(/unindexed.* reads the materialized view public.by_hand, which has no class/)
    expect(warnings[1]).to.match(/unindexed.* by a swap, because it has no unique index/)
  })

  it('let refreshOn swap one view, and refresh another concurrently', async () => {
    @Entity()
    class Item {
      @PrimaryColumn('int') id
    }
    const source = await migrator(
      db,
      [
        Item,
        matview('swapped', 'TABLE item', { refreshOn: [Item], refreshMode: 'swap' }),
        matview('kept', 'TABLE item', { refreshOn: [Item], concurrentIndex: 'id' }),
      ],
      [],
    )
    const modes = {}
    await pgViews(source)
      .on('viewRefreshed', ({ name, mode }) => (modes[name] = mode))
      .sync()
    await source.manager.insert(Item, { id: 4 })
    await pgViews(source).idle()
    expect(modes).to.deep.equal({ swapped: 'swap', kept: 'concurrently' })
    expect(await db.column('SELECT id FROM swapped JOIN kept USING (id) WHERE id = 4')).to.deep.equal([4])
  })
})
