import { expect } from 'chai'
import { DataSource, ViewEntity } from 'typeorm'
import { pgViews, PgViewsSubscriber } from 'pgviews-typeorm'
import { failure, refusal } from '../support/failure'
import { deploy, handle, itemDatabase, matview, view } from '../support/views'

describe('a sync with bad input', () => {
  let db
  beforeEach(async () => (db = await itemDatabase()))
  const refused = (entities, code) =>
    refusal(db, () => deploy(db, [view('fine', 'SELECT 1'), ...entities]), code)

  it("marks the place in the user's query, past non-ASCII text and a source that is new too", async () => {
    const sql = "SELECT 'é😀', id\nFROM a WHERE 'é' = nmae"
    const error = await refused([view('a', 'TABLE item'), view('b', sql)], 'INVALID_SQL')
    expect(error.message).to.contain("  LINE 2: FROM a WHERE 'é' = nmae\n" + ' '.repeat(29) + '^')
    expect([error.view, error.cause.code]).to.deep.equal(['b', '42703'])
  })

  for (const [sql, said] of [
    ['SELECT id FRM item x', 'LINE 1: SELECT id FRM item x\n' + ' '.repeat(24) + '^'],
    ['SELECT 1; DROP TABLE item', 'a second statement'],
    ['DELETE FROM item', 'not a SELECT'],
    [' -- nothing', 'empty'],
    ['SELECT $1', 'no value was given for $1'],
    ['SELECT 1\0; DROP TABLE item', 'U+0000'],
    ['SELECT * INTO copy FROM item', 'SELECT INTO'],
    ['WITH gone AS (DELETE FROM item RETURNING id) TABLE gone', 'data-modifying'],
  ]) {
    it(`refuses ${JSON.stringify(sql)}`, async () => {
      expect((await refused([view('a', sql)], 'INVALID_SQL')).message).to.contain(said)
    })
  }

  it('refuses a second statement in an index', async () => {
    const indexes = [{ on: 'id', where: 'true; DROP TABLE item' }]
    expect((await refused([matview('a', 'TABLE item', { indexes })], 'INVALID_SQL')).message).to.contain(
      'second statement',
    )
  })

  it('reports the faults of several views together', async () => {
    const error = await refused(
      [view('a', 'TABLE nowhere'), view('b', 'SELECT nothing'), view('c', 'TABLE a')],
      'INVALID_SQL',
    )
    expect(error.message).to.contain('1 more fault').and.contain('nowhere').and.contain('nothing')
  })

  it('checks the class against the query', async () => {
    const error = await refused([view('a', 'TABLE item', { columns: ['id', 'prise'] })], 'COLUMN_MISMATCH')
    expect(error).to.include({ view: 'a', column: 'prise' })
    expect(error.message).to.contain('Did you mean "price"?')
    await refused([matview('a', 'TABLE item', { concurrentIndex: 'idd' })], 'INVALID_DECLARATION')
  })

  it('names a cycle', async () => {
    const entities = [
      view('top', 'TABLE a'),
      view('a', 'TABLE b'),
      view('b', 'SELECT 1', { dependencies: ['a'] }),
    ]
    expect((await refused(entities, 'DEPENDENCY_CYCLE')).message).to.contain(
      ': a (public.a) -> b (public.b) -> a (public.a).',
    )
  })

  it('names a sql function that throws or returns something else', async () => {
    const error = await refused(
      [view('a', () => 42), view('b', () => Promise.reject(new Error('no config')))],
      'INVALID_DECLARATION',
    )
    expect(error.message).to.contain('neither a string').and.contain('no config')
  })

  it('says that a @ViewEntity above a @PgView has to be converted', async () => {
    @ViewEntity({ expression: 'SELECT * FROM fine' })
    class Stock {}
    expect((await refused([Stock], 'INVALID_DECLARATION')).message).to.contain('Stock is a @ViewEntity')
  })

  it('refuses two classes that meet in the default schema', async () => {
    await refused([view('public.fine', 'SELECT 2')], 'INVALID_DECLARATION')
  })

  it('refuses wrong options, events and data sources', async () => {
    const views = await handle(db, [])
    expect((await failure(views.sync({ forse: true }), 'INVALID_OPTION')).message).to.contain(
      'Did you mean "force"?',
    )
    await failure(views.plan({ lockTimeout: '30s' }), 'INVALID_OPTION')
    await failure(() => views.on('synced', () => {}), 'INVALID_OPTION')
    await failure(() => PgViewsSubscriber.configure({ prune: 'yes' }), 'INVALID_OPTION')
    await failure(() => pgViews(undefined), 'INVALID_DATA_SOURCE')
    await failure(pgViews(db.dataSource()).sync(), 'INVALID_DATA_SOURCE')
    await failure(() => pgViews(new DataSource({ type: 'cockroachdb' })), 'INVALID_DECLARATION')
  })
})
