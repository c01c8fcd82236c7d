import { expect } from 'chai'
import { Column, DeleteDateColumn, Entity, JoinTable, ManyToMany, PrimaryColumn } from 'typeorm'
import { pgViews } from 'pgviews-typeorm'
import { createDatabase } from '../support/database'
import { failure } from '../support/failure'
import { createGate, matview, migration, migrator, recordingLogger } from '../support/views'

@Entity()
class Tag {
  @PrimaryColumn('int') id
}

@Entity()
class Post {
  @PrimaryColumn('int') id
  @Column('int', { default: 1 }) weight
  @DeleteDateColumn() deleted
  @ManyToMany(() => Tag) @JoinTable() tags
}

describe('refreshOn', () => {
  let db, gate, dataSource, manager, views, refreshes
  const Live = matview(
    'live',
    'SELECT id, 100 / weight AS share FROM post WHERE deleted IS NULL AND gate()',
    { concurrentIndex: 'id', refreshOn: () => [Post] },
  )
  const Above = matview('above', 'SELECT id FROM live', { concurrentIndex: 'id', refreshOn: ['Post'] })
  const entities = [Above, Live, Post, Tag]
  const settled = async () => {
    await views.idle()
    return db.column('SELECT id FROM above ORDER BY 1')
  }

  beforeEach(async () => {
    db = await createDatabase()
    gate = await createGate(db)
    dataSource = await migrator(db, entities, [], { synchronize: true })
    manager = dataSource.manager
    refreshes = []
    views = pgViews(dataSource).on(
      'viewRefreshed',
      ({ name, mode }) => name === 'live' && refreshes.push(mode),
    )
  })

  it('follows every kind of write, sources first', async () => {
    await manager.save(Post, [{ id: 1 }, { id: 2 }, { id: 3 }])
    expect(await settled()).to.deep.equal([1, 2, 3])
    await manager.remove(await manager.findOneBy(Post, { id: 1 }))
    expect(await settled()).to.deep.equal([2, 3])
    await manager.softDelete(Post, { id: 2 })
    expect(await settled()).to.deep.equal([3])
    await manager.createQueryBuilder().update(Post).set({ id: 4 }).where({ id: 3 }).execute()
    expect(await settled()).to.deep.equal([4])
    await manager.save(Tag, { id: 1 })
    await settled()
    expect(refreshes).to.deep.equal(Array(4).fill('concurrently'))
    await manager.save(Post, { id: 4, tags: [{ id: 1 }] })
    await settled()
    expect(refreshes).to.have.length(5)
  })

  it('counts only the outermost commit, and no rollback', async () => {
    const undone = (outer) =>
      failure(
        outer.transaction((inner) =>
          inner.insert(Post, { id: 9 }).then(() => Promise.reject(new Error('undo'))),
        ),
      )
    await undone(manager)
    await manager.transaction(undone)
    await settled()
    expect(refreshes).to.deep.equal([])
    await manager.transaction(async (outer) => {
      await outer.transaction((inner) => inner.insert(Post, { id: 1 }))
      await undone(outer)
      await settled()
      expect(refreshes).to.deep.equal([])
    })
    expect(await settled()).to.deep.equal([1])
  })

  it('gives the writes during a refresh one more, and never makes them wait', async () => {
    await gate.close()
    await manager.insert(Post, { id: 0 })
    await gate.reached()
    for (let id = 1; id < 50; id++) await manager.insert(Post, { id })
    await gate.open()
    expect(await settled()).to.have.length(50)
    expect(refreshes).to.have.length(2)
  })

  it('sends a failure to the listener and the logger, not to the write', async () => {
    const failures = []
    views.on('refreshFailed', ({ name, error }) => {
      failures.push([name, error.code])
      throw new Error('a listener that throws')
    })
    await manager.insert(Post, { id: 1, weight: 0 })
    await views.idle()
    expect(failures).to.deep.equal([
      ['live', 'BUILD_FAILED'],
      ['above', 'BUILD_FAILED'],
    ])
    expect(dataSource.logger.text()).to.contain('division by zero').and.contain('a listener that throws')
    await manager.update(Post, { id: 1 }, { weight: 1 })
    expect(await settled()).to.deep.equal([1])
  })

  it('finishes what is pending before destroy() ends, also what a migration wrote', async () => {
    const other = await migrator(db, entities, [
      migration((runner) => runner.manager.insert(Post, { id: 1 })),
    ])
    await other.runMigrations()
    await other.destroy()
    expect(await db.column('SELECT id FROM above')).to.deep.equal([1])
  })

  it('swaps where the owner may not create temporary tables', async () => {
    const owner = await db.createRole()
    await db.rows(
      `REVOKE TEMP ON DATABASE ${db.name} FROM PUBLIC; GRANT SELECT ON post TO ${owner}; ALTER TABLE live OWNER TO ${owner}`,
    )
    await manager.insert(Post, { id: 1 })
    expect([await settled(), refreshes]).to.deep.equal([[1], ['swap']])
  })

  it('warns where the subscriber is missing', async () => {
    const { logger } = await db.open({ entities, logger: recordingLogger() })
    expect(logger.text()).to.contain('does nothing without PgViewsSubscriber')
  })
})
