import { expect } from 'chai'
import { viewNames } from '../support/catalog'
import { failure, refusal } from '../support/failure'
import { deploy, handle, itemDatabase, matview, statuses, view } from '../support/views'

describe('orphans, clear and status', () => {
  let db
  const chain = () => [
    view('a', 'SELECT id FROM item'),
    matview('b', 'TABLE a', { concurrentIndex: 'id' }),
    view('c', 'TABLE b'),
  ]
  beforeEach(async () => {
    db = await itemDatabase('CREATE VIEW by_hand AS SELECT 1')
    await deploy(db, chain())
  })

  it('leaves orphans until prune, which spares hand-made views', async () => {
    const rest = chain().slice(0, 1)
    expect(await deploy(db, rest)).to.deep.equal({ a: 'EXISTS', b: 'ORPHANED', c: 'ORPHANED' })
    expect(await deploy(db, rest, { prune: true })).to.deep.equal({ a: 'EXISTS', b: 'DROPPED', c: 'DROPPED' })
    expect(await viewNames(db)).to.deep.equal(['a', 'by_hand'])
    expect(await db.column('SELECT name FROM pgviews_metadata')).to.deep.equal(['a'])
  })

  it('prunes a view that its last reader leaves in the same sync', async () => {
    const results = await deploy(db, [view('c', 'SELECT id FROM item')], { prune: true })
    expect(results).to.deep.equal({ c: 'UPDATED', a: 'DROPPED', b: 'DROPPED' })
  })

  it('refuses to drop a view that another still reads', async () => {
    await refusal(db, () => deploy(db, chain().slice(1), { prune: true }), 'WOULD_LOSE_OBJECT')
    const views = await handle(db, chain())
    expect((await refusal(db, () => views.clear('b'), 'WOULD_LOSE_OBJECT')).message).to.contain(
      'c (public.c)',
    )
    await db.rows('CREATE VIEW analysis AS TABLE c')
    expect((await refusal(db, () => views.clear(), 'WOULD_LOSE_OBJECT')).message).to.contain(
      'public.analysis',
    )
  })

  it('does not call a view an orphan once it is handed over, or replaced by hand', async () => {
    await db.rows('DROP VIEW c')
    const handedOver = [view('a', undefined), matview('b', 'TABLE a', { synchronize: false })]
    expect(await deploy(db, handedOver, { prune: true })).to.deep.equal({})
    await db.rows('CREATE VIEW c AS SELECT 1')
    expect(await deploy(db, [], { prune: true })).to.deep.equal({})
    expect(await viewNames(db)).to.deep.equal(['a', 'b', 'by_hand', 'c'])
  })

  it('clears none, the named, orphans by name, or all', async () => {
    const entities = chain().slice(0, 2)
    const views = await handle(db, entities)
    expect(await views.clear([])).to.deep.equal([])
    expect((await failure(views.clear(['public.cc']), 'UNKNOWN_VIEW')).message).to.contain(
      'Did you mean "public.c"?',
    )
    expect(statuses(await views.clear(['public.c']))).to.deep.equal({ c: 'DROPPED' })
    expect(statuses(await views.clear(entities[1]))).to.deep.equal({ b: 'DROPPED' })
    expect(statuses(await views.clear())).to.deep.equal({ a: 'DROPPED' })
    expect(await viewNames(db)).to.deep.equal(['by_hand'])
  })

  it('reports kind, size, indexes, last refresh and dependencies', async () => {
    await db.rows('CREATE INDEX extra ON b (id DESC)')
    const [a, b, absent, c] = await (
      await handle(db, [...chain().slice(0, 2), view('absent', 'SELECT 1 FROM b, item')])
    ).status()
    expect(a).to.deep.include({
      kind: 'view',
      exists: true,
      size: null,
      lastRefresh: null,
      dependencies: ['public.item'],
    })
    expect(b).to.deep.include({ kind: 'materialized', populated: true, dependencies: ['public.a'] })
    expect(b.size).to.equal(Number(await db.value("SELECT pg_total_relation_size('b')")))
    expect(b.lastRefresh).to.deep.equal(
      await db.value("SELECT refreshed_at FROM pgviews_metadata WHERE name = 'b'"),
    )
    expect(b.indexes.map(({ handMade }) => handMade)).to.deep.equal([false, true])
    expect(absent).to.deep.include({
      exists: false,
      populated: false,
      dependencies: ['public.b', 'public.item'],
    })
    expect(c).to.include({ name: 'c', view: undefined })
  })

  it('loses only knowledge with the metadata table, and refuses a newer format', async () => {
    await db.rows('DROP TABLE pgviews_metadata')
    expect(await deploy(db, chain().slice(0, 2))).to.deep.equal({ a: 'EXISTS', b: 'EXISTS' })
    expect(await db.column('SELECT cardinality(indexes) FROM pgviews_metadata ORDER BY name')).to.deep.equal([
      0, 1,
    ])
    await db.rows('UPDATE pgviews_metadata SET format = 3')
    await refusal(db, () => deploy(db, chain()), 'METADATA_TOO_NEW')
  })
})
