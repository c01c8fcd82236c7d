import { expect } from 'chai'
import { PgMaterializedView, PgView } from 'pgviews-typeorm'
import { Check, Column, EntitySchema, Unique, ViewColumn } from 'typeorm'
import { indexesOf } from '../support/catalog'
import { createDatabase } from '../support/database'
import { failure } from '../support/failure'
import { deploy, recordingLogger, view } from '../support/views'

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
