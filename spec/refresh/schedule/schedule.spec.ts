import { expect } from 'chai'
import { setTimeout as sleep } from 'node:timers/promises'
import { pgViews } from 'pgviews-typeorm'
import { LOCKS } from '../../support/catalog'
import { failure } from '../../support/failure'
import { hourly, instance, older, started } from '../../support/freshness'
import { openLink } from '../../support/link'
import {
  createGate,
  deploy,
  itemDatabase,
  matview,
  migration,
  migrator,
  recordingLogger,
  until,
  view,
} from '../../support/views'

const GATED = 'SELECT id FROM item WHERE gate()'

describe('the schedule', () => {
  let db, gate
  beforeEach(async () => {
    db = await itemDatabase()
    gate = await createGate(db)
  })
  const shows = (name, id) => until(() => db.value(`SELECT true FROM ${name} WHERE id = ${id}`))
  /** Writes a row, and waits until the view has it. */
  const catchesUp = (name, id) =>
    db.rows(`INSERT INTO item VALUES (${id}, 'new', 1)`).then(() => shows(name, id))
  const deployOld = (entities) => deploy(db, entities).then(() => older(db))

  it('refreshes a view again and again between start() and stop(), and only then', async () => {
    const entities = [hourly('v', 'TABLE item', { maxLag: '1s' })]
    await deployOld(entities)
    const { views, refreshes } = await instance(db, entities)
    await sleep(300)
    expect(refreshes).to.deep.equal([])
    for (const id of [4, 6]) {
      await Promise.all([views.start(), views.start()])
      await catchesUp('v', id)
      await catchesUp('v', id + 1)
      await views.stop()
    }
    await db.rows('INSERT INTO item VALUES (9)')
    await sleep(1300)
    expect(await db.value('SELECT max(id) FROM v')).to.equal(7)
  })

  it('refreshes the sources first, each in a mode in which no reader waits, and no other view', async () => {
    const entities = [
      matview('keyed', 'TABLE item', { incremental: { key: 'id' } }),
      view('plain', 'TABLE keyed'),
      matview('indexed', 'TABLE plain', { concurrentIndex: 'id' }),
      hourly('top', 'TABLE indexed', { concurrentIndex: undefined }),
      matview('other', 'TABLE item'),
    ]
    await deployOld(entities)
    const { refreshes, healthOf } = await db
      .rows('INSERT INTO item VALUES (4)')
      .then(() => started(db, entities))
    await until(() => refreshes.length === 3)
    expect(refreshes).to.deep.equal(['keyed incremental', 'indexed concurrently', 'top swap'])
    expect(await db.column('SELECT id FROM top EXCEPT SELECT id FROM other')).to.deep.equal([4])
    expect(await healthOf('top')).to.include({ overdue: false })
  })

  it('leaves a view to the one instance that has it, and goes on with the others', async () => {
    const entities = [hourly('slow', GATED), hourly('quick', 'TABLE item', { maxLag: '1s' })]
    await deployOld(entities)
    await gate.close()
    const instances = await Promise.all([1, 2, 3].map(() => started(db, entities)))
    await gate.reached()
    await catchesUp('quick', 4)
    await catchesUp('quick', 5)
    expect(await db.column(`SELECT pid FROM ${LOCKS} WHERE NOT granted`)).to.deep.equal(await gate.waiting())
    await gate.open()
    const slowOnes = () =>
      instances.flatMap(({ refreshes }) => refreshes).filter((line) => line.startsWith('slow'))
    await until(() => slowOnes().length > 0)
    await sleep(1500)
    expect(slowOnes()).to.have.length(1)
  })

  it('uses no more connections than it has jobs', async () => {
    const entities = ['a', 'b', 'c', 'd'].map((name) => hourly(name, GATED))
    await deployOld(entities)
    await gate.close()
    const { source, refreshes } = await started(db, entities, {}, { jobs: 3 })
    await gate.reached(3)
    await sleep(1400)
    expect([source.driver.master.totalCount, (await gate.waiting()).length]).to.deep.equal([3, 3])
    await gate.open()
    await until(() => refreshes.length === 4)
    await failure(() => pgViews(source).start({ jobs: 0 }), 'INVALID_OPTION')
  })

  it('shares a failure among instances, delays no other view for it, and recovers', async () => {
    await db.rows('CREATE TABLE divisor AS SELECT 1 AS n; CREATE SEQUENCE attempts')
    const entities = [
      hourly('broken', "SELECT nextval('public.attempts') / n AS id FROM divisor"),
      hourly('above', 'SELECT item.id FROM item, broken', { maxLag: '1s' }),
      hourly('other', 'TABLE item', { maxLag: '1s' }),
    ]
    await deployOld(entities)
    await db.rows('UPDATE divisor SET n = 0')
    const [one, two] = [await started(db, entities), await instance(db, entities)]
    const codes = new Set()
    one.views.on('refreshFailed', ({ name, error }) => {
      codes.add(`${name} ${error.code}`)
      throw new Error('a listener that throws')
    })
    await until(async () => (await two.healthOf('broken')).failures >= 2)
    await Promise.all([catchesUp('other', 4), shows('above', 4)])
    expect((await two.healthOf('broken')).lastError).to.contain('division by zero')
    expect(await two.healthOf('above')).to.include({ overdue: true, failures: 0 })
    expect([...codes]).to.deep.equal(['broken BUILD_FAILED'])
    expect(one.logger.text()).to.contain('division by zero').and.contain('a listener that throws')

    await db.rows('UPDATE divisor SET n = 1')
    await until(async () => !(await two.healthOf('above')).overdue)
    expect(await two.healthOf('broken')).to.include({ overdue: false, failures: 0, lastError: null })
  })

  it('backs off from a view that has failed on another instance', async () => {
    const entities = [hourly('v', 'TABLE item'), hourly('other', 'TABLE item')]
    await deployOld(entities)
    const failures = { count: 20, message: 'it failed', time: Date.now() }
    await db.rows("UPDATE pgviews_metadata SET details = details || $1 WHERE name = 'v'", [{ failures }])
    const { refreshes } = await started(db, entities)
    await until(() => refreshes.length > 0)
    await sleep(300)
    expect(refreshes).to.deep.equal(['other concurrently'])
  })

  it('leaves a job to the other views while failing ones take long', async () => {
    const sql = 'SELECT id / (price - 5) AS id FROM item WHERE id = 1 AND (SELECT gate())'
    const entities = [hourly('a', sql), hourly('b', sql), hourly('other', 'TABLE item', { maxLag: '1s' })]
    await deployOld(entities)
    await db.rows('UPDATE item SET price = 5')
    const { healthOf } = await started(db, entities)
    await until(async () => (await healthOf('a')).failures && (await healthOf('b')).failures)
    await gate.close()
    await gate.reached()
    await sleep(1500)
    await catchesUp('other', 4)
    await catchesUp('other', 5)
    expect(await gate.waiting()).to.have.length(1)
  })

  it('waits for a data source and a view that are not there yet, and fills an empty view at once', async () => {
    const entities = [hourly('v', 'TABLE item', { withData: false })]
    const { logger, refreshes, views } = await started(db, entities)
    await until(() => logger.text().includes('is not in the database'))
    await views.sync()
    await until(() => refreshes.length === 1)
    await views.stop()
    await db.rows('REFRESH MATERIALIZED VIEW v WITH NO DATA')
    const later = db.dataSource({ entities, logger: recordingLogger() })
    await pgViews(later).start()
    await later.initialize()
    await until(() => db.value("SELECT ispopulated FROM pg_matviews WHERE matviewname = 'v'"))
    expect(logger.messages.filter((message) => message.includes('maxLag'))).to.have.length(1)
  })

  for (const end of ['stop', 'destroy']) {
    it(`cancels its refresh on ${end}(), which is no failure`, async () => {
      const entities = [hourly('v', GATED)]
      await deployOld(entities)
      await gate.close()
      const { views, source, logger } = await started(db, entities)
      await gate.reached()
      await (end === 'stop' ? views.stop() : source.destroy())
      expect(await gate.waiting()).to.deep.equal([])
      expect(await (await instance(db, entities)).healthOf('v')).to.include({ failures: 0, overdue: true })
      expect(logger.messages).to.deep.equal([])
    })
  }

  it('outlives the loss of all its connections, in a refresh too', async () => {
    const entities = [hourly('v', GATED, { maxLag: '1s' })]
    await deployOld(entities)
    await gate.close()
    await started(db, entities, { applicationName: db.name, poolErrorHandler() {} })
    await gate.reached()
    await db.rows('SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = $1', [
      db.name,
    ])
    await gate.open()
    await catchesUp('v', 4)
  })

  it('takes a view over from a frozen instance', async () => {
    const entities = [hourly('v', 'TABLE item')]
    await deployOld(entities)
    const isLate = (messages) => messages.some((message) => message.includes('REFRESH MATERIALIZED'))
    const link = await openLink(db.url, (messages) => (isLate(messages) ? 'stall' : 'pass'))
    await started(db, entities, { url: link.url, poolErrorHandler() {} })
    await until(() => isLate(link.messages))
    await started(db, entities)
    await catchesUp('v', 4)
  })

  it('gives up a connection that has fallen silent in a refresh', async () => {
    const entities = [hourly('v', 'TABLE item')]
    await deployOld(entities)
    await db.rows('INSERT INTO item VALUES (4)')
    const isFirst = (messages) =>
      messages.findIndex((message) => message.includes('START TRANSACTION')) === messages.length - 1
    const link = await openLink(db.url, (messages) => (isFirst(messages) ? 'stall' : 'pass'))
    await started(db, entities, { url: link.url })
    await shows('v', 4)
  })

  it('goes on after a migration has retyped a column beneath it', async () => {
    const entities = [
      hourly('low', 'TABLE item', { maxLag: undefined }),
      hourly('top', 'TABLE low', { maxLag: '1s' }),
    ]
    await deployOld(entities)
    await started(db, entities)
    const source = await migrator(db, entities, [migration('ALTER TABLE item ALTER price TYPE bigint')])
    await pgViews(source).start()
    await catchesUp('top', 4)
    await source.runMigrations()
    await catchesUp('top', 5)
    expect(await db.value('SELECT pg_typeof(price)::text FROM top')).to.equal('bigint')
  })

  it('goes on though the logger throws', async () => {
    const entities = [hourly('v', 'TABLE item', { withData: false })]
    const { views, logger, refreshes } = await instance(db, entities)
    let calls = 0
    logger.log = () => {
      throw new Error(`log closed, at call ${++calls}`)
    }
    await views.start()
    await until(() => calls > 0)
    await deploy(db, entities)
    await until(() => refreshes.length > 0)
  })

  it('steps aside for synchronize(true), and goes on afterwards', async () => {
    await db.rows(`CREATE SCHEMA kept; ALTER FUNCTION gate SET SCHEMA kept`)
    const entities = [hourly('v', 'SELECT 1 AS id WHERE kept.gate()', { withData: false })]
    const source = await migrator(db, entities, [], { synchronize: true })
    await gate.close()
    await pgViews(source).start()
    await gate.reached()
    await source.synchronize(true)
    await gate.open()
    await until(async () => !(await pgViews(source).health())[0].overdue)
  })

  describe('logs what it lacks, with SQL that gives it', () => {
    const entities = [hourly('v', 'TABLE item')]
    let role
    beforeEach(async () => {
      role = await db.createRole()
      await deployOld(entities)
      await db.rows(`GRANT SELECT ON item TO ${role}; ALTER TABLE v OWNER TO ${role};
        GRANT SELECT, UPDATE (refreshed_at, details) ON pgviews_metadata TO ${role}`)
    })

    for (const [lack, sql] of [
      ['the column', 'ALTER TABLE pgviews_metadata DROP details'],
      ['the right to read', 'REVOKE ALL ON pgviews_metadata FROM $role'],
      ['the right to write', 'REVOKE UPDATE (details) ON pgviews_metadata FROM $role'],
      ['the view', 'ALTER TABLE v OWNER TO CURRENT_USER'],
    ]) {
      it(lack, async () => {
        await db.rows(sql.replace('$role', role))
        const { logger, refreshes } = await started(db, entities, { url: db.urlFor(role) })
        const [cure] = await until(() => /(ALTER TABLE|GRANT) .*/.exec(logger.text()))
        await sleep(500)
        expect(refreshes.length, 'refreshes meanwhile').to.be.at.most(1)
        await db.rows(
          `${cure}; GRANT UPDATE (details) ON pgviews_metadata TO ${lack === 'the column' ? role : 'CURRENT_USER'}`,
        )
        const watcher = await instance(db, entities)
        await until(async () => !(await watcher.healthOf('v')).overdue)
      })
    }

    it('a policy that admits it, and refreshes at its own pace meanwhile', async () => {
      await db.rows('ALTER TABLE pgviews_metadata ENABLE ROW LEVEL SECURITY')
      const { logger, refreshes } = await started(db, entities, { url: db.urlFor(role) })
      await until(() => logger.text().includes('let any policy on that table admit this role'))
      await sleep(500)
      expect(refreshes).to.deep.equal(['v concurrently'])
    })
  })
})
