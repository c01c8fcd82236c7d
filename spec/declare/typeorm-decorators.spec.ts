import { install } from '@sinonjs/fake-timers'
import { expect } from 'chai'
import { setTimeout as sleep } from 'node:timers/promises'
import { Check, Column, Entity, EntitySchema, PrimaryColumn, Unique, ViewColumn } from 'typeorm'
import { PgMaterializedView, PgView, pgViews } from 'pgviews-typeorm'
import { indexesOf } from '../support/catalog'
import { afterTest, createDatabase } from '../support/database'
import { failure } from '../support/failure'
import { deploy, matview, migrator, recordingLogger, until, view } from '../support/views'

describe('refreshOn', () => {
  @Entity()
  class Sale {
    @PrimaryColumn('int') id
  }
  const Copy = matview('copy', 'TABLE sale', { concurrentIndex: 'id', refreshOn: [Sale] })
  const Top = matview('top', 'TABLE copy', { concurrentIndex: 'id', refreshOn: [Copy] })

  async function shop(more = []) {
    const db = await createDatabase()
    const dataSource = await migrator(db, [Sale, Copy, Top, ...more], [], { synchronize: true })
    const events = []
    const views = pgViews(dataSource)
      .on('viewRefreshed', ({ name }) => events.push(name))
      .on('refreshFailed', ({ error }) => events.push(error.code))
    return { db, dataSource, views, events }
  }

  it('goes on under fake timers, as does a sync of many views', async () => {
    const { db, dataSource, views } = await shop(
      Array.from({ length: 25 }, (_, n) => view(`v${n}`, 'TABLE sale')),
    )
    const clock = install({
      toFake: ['setTimeout', 'clearTimeout', 'setImmediate', 'Date', 'performance'],
      shouldClearNativeTimers: true,
    })
    afterTest(() => clock.uninstall())
    await dataSource.manager.insert(Sale, { id: 1 })
    while ((await db.column('TABLE top')).length === 0);
    expect(await views.plan()).to.have.length(27)
  })

  it('meets no failure under synchronize(true)', async () => {
    const { db, dataSource, views, events } = await shop()
    for (const delay of [0, 90, 110]) {
      await dataSource.manager.insert(Sale, { id: 1 })
      await sleep(delay)
      await dataSource.synchronize(true)
    }
    await dataSource.manager.insert(Sale, { id: 2 })
    await views.idle()
    expect([await db.column('TABLE top'), new Set(events)]).to.deep.equal([[2], new Set(['copy', 'top'])])
  })

  it("of a materialized view follows that view's refreshes, once, and not one that is rolled back", async () => {
    const { db, dataSource, views, events } = await shop()
    const after = (work) =>
      work()
        .then(() => views.idle())
        .then(() => events.splice(0))
    await db.rows('INSERT INTO sale VALUES (1)')
    expect(await after(() => views.refresh(Copy))).to.deep.equal(['copy', 'top'])
    expect(await db.column('TABLE top')).to.deep.equal([1])
    expect(await after(() => views.refresh())).to.deep.equal(['copy', 'top'])
    expect(await after(() => views.refresh(Copy, { swap: true }))).to.deep.equal(['copy', 'top'])
    const undone = (manager) =>
      pgViews(manager)
        .refresh(Copy)
        .then(() => manager.query('SELECT 1 / 0'))
    expect(await after(() => failure(dataSource.transaction(undone)))).to.deep.equal([])
    await dataSource.manager.insert(Sale, { id: 2 })
    await until(() => db.value('SELECT true FROM top WHERE id = 2'))
  })

  it('is refused where views would follow each other for ever', async () => {
    const [one, other] = ['one', 'other'].map((name) =>
      matview(name, 'SELECT 1 AS id', {
        concurrentIndex: 'id',
        refreshOn: [name === 'one' ? 'other' : 'one'],
      }),
    )
    expect(
      (await failure(deploy(await createDatabase(), [one, other]), 'INVALID_DECLARATION')).message,
    ).to.contain('one -> other -> one')
  })
})

describe('no declaration is ignored:', () => {
  const schemaOf = (target?) =>
    new EntitySchema({ name: 'Stats', target, type: 'view', columns: { id: { type: 'int', primary: true } } })

  it('a decorator on an EntitySchema, or on its target, is refused', async () => {
    await failure(() => PgView({ sql: 'SELECT 1 AS id' })(schemaOf()), 'INVALID_DECLARATION')
    await failure(
      deploy(await createDatabase(), [schemaOf(view('stats', 'SELECT 1 AS id'))]),
      'INVALID_DECLARATION',
    )
  })

  it("@Unique on a materialized view is a unique index, unlike an inherited column's unique", async () => {
    class Coded {
      @Column('int', { unique: true }) code
    }
    @PgMaterializedView({ sql: 'SELECT n AS id, 1 AS code, n AS "rank" FROM generate_series(1, 2) n' })
    @Unique('by_code', ['code', 'id'])
    class Stats extends Coded {
      @ViewColumn() id
      @Column('int', { unique: true }) rank
    }
    const db = await createDatabase()
    await deploy(db, [Stats])
    expect(Object.values(await indexesOf(db, 'stats'))).to.have.members([
      'UNIQUE btree (code, id)',
      'UNIQUE btree (rank)',
    ])
    expect(await deploy(db, [Stats])).to.deep.equal({ stats: 'EXISTS' })
  })

  it('a constraint that a view cannot have gets a warning', async () => {
    @PgView({ sql: 'SELECT 1 AS id' })
    @Unique(['id'])
    @Check('id > 0')
    class Plain {
      @ViewColumn() id
    }
    const logger = recordingLogger()
    await deploy(await createDatabase(), [Plain], {}, { logger })
    expect(logger.text()).to.contain('Plain has @Unique').and.contain('Plain has @Check')
  })
})
